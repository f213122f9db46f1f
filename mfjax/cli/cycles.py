"""The lists and the period of a periodic model, from flags over any model file."""

from collections.abc import Collection
from typing import Any, NamedTuple

import mfjax as mf
from mfjax.cli.options import ModelFlags, flat_name
from mfjax.core import units
from mfjax.core.errors import InputError


class Cycle(NamedTuple):
    """`typed` are the lists from flags, and `stored` those from a file."""

    period: Any
    typed: dict[str, list[str]]
    stored: dict[str, Any]

    @classmethod
    def of(cls, flags: ModelFlags, base: Any) -> "Cycle":
        typed: dict[str, list[str]] = {}
        for text in flags.cycle or ():
            name, equals, values = text.partition("=")
            if not equals or (name := flat_name(name)) in {*typed, *flags.given()}:
                raise InputError(
                    f"--cycle {text!r} is not valid: give each name once, as technicians=0,3,1."
                )
            typed[name] = [value for value in values.split(",") if value.strip()]
        if isinstance(base, mf.Periodic):
            return cls(flags.period or base.period, typed, base.lists)
        if bool(typed) != bool(flags.period):
            raise InputError("Give --period and --cycle together: --period 24 --cycle beta=2,8,5.")
        return cls(flags.period, typed, {})

    def first_values(self) -> dict[str, str]:
        """With which a model can be built that has these parameters."""
        return {
            name: next((x for x in texts if units.parsed(name, x).value), "1")
            for name, texts in self.typed.items()
        }

    def around(self, model: Any, fixed: Collection[str]) -> Any:
        """`model`, made periodic if there is a period. A flag has `fixed` some parameters."""
        if self.period is None:
            return model
        lists = {name: x for name, x in self.stored.items() if name not in fixed} | self.typed
        model = mf.Periodic(model, self.period, **lists)
        typed = self.typed | ({"period": [self.period]} if isinstance(self.period, str) else {})
        for name, texts in typed.items():
            if model.dimension_of(name):
                units.check_has_unit(name, texts)
        return model
