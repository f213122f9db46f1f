"""The scenarios of a search: checking and naming them, and solving a few as one batch."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mfjax.core.display import show
from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, Real, Signature, as_floats, float_type, taken
from mfjax.core.runtime.user_code import Fingerprinted
from mfjax.core.scenario import Scenario, servers_left

AS_GIVEN = Scenario("as given")


class Named(NamedTuple):
    name: str
    apply: Callable[[Any], Any]


def named(scenarios: Any) -> list[Named]:
    """From a list, or from a dict by name."""
    if not isinstance(scenarios, list | tuple | Mapping) or not len(scenarios):
        raise InputError.of(
            "scenarios", repr(scenarios), "is not valid: pass a list, as [{}, {'traffic': 90}]."
        )
    found = []
    for key, x in scenarios.items() if isinstance(scenarios, Mapping) else enumerate(scenarios):
        if isinstance(x, Mapping):
            words = (f"{k}={v if isinstance(v, str) else _shown(v)}" for k, v in x.items())
            x = Scenario(", ".join(words) or AS_GIVEN.name, dict(x))
        if not callable(x):
            raise InputError.of(
                f"scenarios[{key!r}]",
                repr(x),
                "is not valid: pass a dict of changes, or a function from a model to a model.",
            )
        own = getattr(x, "name", getattr(x, "__name__", "<"))
        own = f"scenarios[{key}]" if own.startswith("<") else own
        found.append(Named(str(key) if isinstance(scenarios, Mapping) else own, x))
    return found


def _shown(value: Any) -> str:
    return show(value, 5) if np.asarray(value).dtype.kind in "fi" else repr(value)


def in_scenario(scenario: Named, model: Model) -> Model:
    try:
        found = scenario.apply(model)
        if type(found) is not type(model):
            raise InputError(f"It gives {found!r}. Return the {type(model).__name__}, changed.")
        found.check()
    except (InputError, AttributeError) as error:
        raise InputError(f"In the scenario {scenario.name!r}: {error}") from None
    return as_floats(found, float_type(model))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """Each row scales and shifts parameters, and then applies a function. The first does nothing.

    Attributes:
        which: [row, 2]: a group of the `functions`, and one of its members.
        lost_shares: For each row, the share of the servers that it loses; None if no row does.
        is_relaxed: Whether exactly that share is lost, and not whole servers. The loss is then
            smooth in the number of servers, and no larger, as the relaxation in a search needs.
        functions: In groups whose models have one structure, and so share a compiled solve.
    """

    scales: dict[str, Real]
    shifts: dict[str, Real]
    which: Real
    lost_shares: Real
    is_relaxed: Real
    functions: tuple[tuple[Callable, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model, scenarios: Sequence[Named]) -> "Batch":
        """Any parameter that a function changes has a scale too, so that `scales` names all."""
        values = model.parameters
        groups: dict[Signature, list[Callable]] = {Signature.of(model): [AS_GIVEN]}
        rows: list = [({}, {}, (0, 0))]
        lost_shares = [0.0]
        for scenario in scenarios:
            apply, found = scenario.apply, in_scenario(scenario, model)
            group = groups.setdefault(Signature.of(found), [])
            now = {k: x for k, x in found.parameters.items() if k in values}
            changed = [k for k, x in now.items() if not np.array_equal(x, values[k])]
            if isinstance(apply, Scenario) and AS_GIVEN in group:
                lost_shares.append(apply.lost_share)
                scales = {k: x for k, x in apply.factors.items() if k in values}
                if apply.lost_share:
                    scales.setdefault("servers", 1)
                fixed = [k for k in now if k in apply.changes or (k in changed and k not in scales)]
                rows.append((scales | dict.fromkeys(fixed, 0), {k: now[k] for k in fixed}, (0, 0)))
            else:
                lost_shares.append(0)  # calling the scenario takes any loss
                which = [*groups].index(Signature.of(found)), len(group)
                rows.append((dict.fromkeys(changed, 1), {}, which))
                is_data = isinstance(apply, Scenario)
                group.append(apply if is_data else Fingerprinted.on_examples(apply, model))

        def columns(part: int, neutral: int) -> dict[str, np.ndarray]:
            names, dtype = {k for row in rows for k in row[0]}, float_type(model)
            return {
                k: np.array([x[part].get(k, neutral) + 0 * values[k] for x in rows], dtype)
                for k in names
            }

        places = np.array([row[2] for row in rows], np.int32)
        return cls(
            scales=columns(0, 1),
            shifts=columns(1, 0),
            which=places,
            lost_shares=np.array(lost_shares, float_type(model)) if any(lost_shares) else None,
            is_relaxed=np.zeros(len(rows), bool),
            functions=tuple(map(tuple, groups.values())),
        )

    def relaxed(self) -> "Batch":
        """Return the same scenarios, with any loss of servers as a real number."""
        return dataclasses.replace(self, is_relaxed=np.ones_like(self.is_relaxed))

    def __len__(self) -> int:
        return len(self.which) - 1

    def taken(self, scenarios: Sequence[int]) -> "Batch":
        """Those at these positions; -1 is the model as given."""
        return taken(self, np.array([-1, *scenarios]) + 1)

    def model_in(self, model: Model, row: int) -> Model:
        """The values must be concrete."""
        (group, member), own = self.which[row], taken(self, row)
        return as_floats(self.functions[group][member](own._moved(model)), float_type(model))

    def map(self, function: Callable[[Any], tuple[PyTree, PyTree]], model: Model) -> tuple:
        """Its first result for each row; and its second for the first."""

        @jax.jit
        def in_row(row: Batch) -> tuple[PyTree, PyTree]:
            def in_group(functions: tuple[Callable, ...]) -> tuple[PyTree, PyTree]:
                dtype = float_type(model)
                branches = [lambda x, f=f: as_floats(f(x), dtype) for f in functions]
                first, second = function(lax.switch(row.which[1], branches, row._moved(model)))
                if functions is not self.functions[0]:
                    second = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, model)[1])
                return first, second

            return lax.switch(row.which[0], [lambda x=x: in_group(x) for x in self.functions])

        def following(last: tuple, row: tuple[Any, Batch]) -> tuple[tuple, tuple]:
            found = lax.cond(row[0], lambda: in_row(row[1]), lambda: last)
            return found, found

        # Rows that only fill the batch up repeat the one before, and cost nothing.
        changes = [(x[1:] != x[:-1]).reshape(len(self), -1) for x in jax.tree.leaves(self)]
        is_new = jnp.append(True, jnp.hstack(changes).any(1))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(in_row, taken(self, 0)))
        firsts, seconds = lax.scan(following, zeros, (is_new, self))[1]
        return firsts, taken(seconds, 0)

    def _moved(self, model: Model) -> Model:
        values = model.parameters
        moved = {name: values[name] * x + self.shifts[name] for name, x in self.scales.items()}
        if self.lost_shares is not None:
            servers, share = moved["servers"], self.lost_shares
            xp: Any = jnp if isinstance(share, jax.Array) else np
            left = xp.where(self.is_relaxed, servers * (1 - share), servers_left(servers, share))
            moved["servers"] = left
        return model.assign(moved)
