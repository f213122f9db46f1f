"""What an axis is called, in words and with its unit."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mfjax.core import units
from mfjax.core.declarations import TIME_UNIT, Declaration, declared


class Quantity(NamedTuple):
    """A measure or a parameter, of a model whose times are in seconds or in plain numbers."""

    words: str
    unit: str
    in_seconds: bool

    @classmethod
    def of(cls, name: Any, source: Any) -> "Quantity":
        """`source` is a model or a sweep. A name that is not ours only loses its underscores."""
        words, unit, *_ = declared(str(name)) or Declaration(str(name).replace("_", " "))
        return cls(words, unit, _is_in_seconds(source))

    @property
    def is_seconds(self) -> bool:
        return self.in_seconds and self.unit == TIME_UNIT

    @property
    def label(self) -> str:
        unit = self.unit.replace(TIME_UNIT, "s").replace("unit of time", "second")
        return f"{self.words} ({unit if self.in_seconds else self.unit})" if unit else self.words

    def scaled(self, typical: float) -> tuple[str, float]:
        """A label with a unit that fits, and what to divide the values by."""
        if not self.is_seconds:
            return self.label, 1
        unit, size = units.fitting_unit(typical)
        return f"{self.words} ({unit})", size

    def written(self, value: float) -> str:
        return units.written(value, units.TIME, 4) if self.is_seconds else f"{value:g}"

    def describe(self, axis: Axis, values: Any) -> None:
        """Label an axis whose `values` stay as they are. Each tick of a time has its unit."""
        finite = np.asarray(values)[np.isfinite(values)]
        has_units = self.is_seconds and axis.get_scale() == "linear" and finite.size
        axis.set_label_text(self.words if has_units else self.label)
        if has_units:
            largest = abs(finite).max()
            axis.set_major_locator(_RoundIn(units.fitting_unit(largest)[1]))
            axis.set_major_formatter(lambda x, _: units.written(x, units.TIME, like=largest))
        elif axis.get_scale() == "linear" and _are_whole(finite):
            axis.set_major_locator(MaxNLocator(integer=True))


class _RoundIn(MaxNLocator):
    """Ticks at round multiples of a unit."""

    def __init__(self, size: float) -> None:
        super().__init__(7, steps=[1, 2, 5, 10])
        self._size = size

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return self._size * np.asarray(super().tick_values(vmin / self._size, vmax / self._size))


def _are_whole(values: np.ndarray) -> bool:
    return len(np.unique(values)) > 2 and bool((values == values.round()).all())


def _is_in_seconds(source: Any) -> bool:
    if isinstance(source, xr.Dataset):  # which has the model as it prints, with units in quotes
        printed = source.attrs.get("model", "").replace("[", "")
        return "mtbf='" in printed or "traffic='" in printed
    return source is not None and source.dimension_of("") is not None
