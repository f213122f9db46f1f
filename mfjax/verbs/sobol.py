"""`sobol`: which parameters' uncertainty matters, over whole ranges."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfjax.core.display import Printable, Table
from mfjax.core.errors import InputError, SolveError, check_count, import_extra
from mfjax.core.model import Model
from mfjax.core.parameters import checked_range
from mfjax.core.public import public
from mfjax.core.runtime.undefined import not_traceable
from mfjax.core.status import Code
from mfjax.verbs.methods import on_host
from mfjax.verbs.sweeps.sweep import sweep

_MOST_SAMPLES = 2**22  # SALib then holds some gigabytes

Indices = dict[str, dict[str, float]]


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Sobol(Printable):
    """Shares of each measure's variance, as `index[measure][parameter]`.

    They are NaN for a measure that does not vary, and for all if a sample had no answer.

    Attributes:
        first: The share that the parameter causes alone.
        total: The share that it has a part in, interactions included.
        first_half_width: Of the 95% interval of `first`.
        total_half_width: Of the 95% interval of `total`.
        unsolved: The share of the samples that had no answer.
        status: That in words.
    """

    first: Indices
    total: Indices
    first_half_width: Indices
    total_half_width: Indices
    unsolved: float
    status: str

    @property
    def ok(self) -> bool:
        return not self.unsolved

    def blocks(self) -> list[str | Table]:
        if not self.ok:
            return [self.status]
        columns = self.first, self.first_half_width, self.total, self.total_half_width
        return [
            Table(
                [measure, "first order", "+/-", "total", "+/-"],
                [[name, *(f"{column[measure][name]:.3f}" for column in columns)] for name in row],
            )
            for measure, row in self.first.items()
        ]


@not_traceable
def sobol(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    *,
    measures: Sequence[str] | None = None,
    samples: int = 4096,
    seed: int = 0,
    throw: bool = True,
    **options: Any,
) -> Sobol:
    """Sobol indices, Var(E[h | θ]) / Var(h), with parameters uniform and independent.

    SALib draws the samples and estimates the indices; `sweep` solves them.

    Args:
        model: Any model.
        ranges: `(lower, upper)` for each uncertain parameter.
        measures: As for `sweep`.
        samples: A power of two. There are that many solves for each parameter, and two more.
        seed: For the samples and the intervals.
        throw: Whether to raise if the ranges reach where there is no equilibrium.
        **options: `method`, `servers` or any other option of `sweep`.

    Example:
        ```python
        ranges = {"arrival_rate": (3, 5), "repair_rate": (4, 8)}
        print(mf.sobol(mf.paper_model("IV"), ranges, measures=["mean_queue"]))
        ```

        ```text
        mean_queue    first order    +/-  total    +/-
        arrival_rate        0.930  0.035  0.939  0.030
        repair_rate         0.061  0.012  0.070  0.004
        ```
    """
    sampler, estimator = (import_extra(f"SALib.{x}.sobol", "sobol") for x in ("sample", "analyze"))
    model = on_host(model, ranges)
    samples = check_count("samples", samples, 2, _MOST_SAMPLES)
    bounds = [checked_range(model, name, pair) for name, pair in ranges.items()]
    if not bounds or any(low.ndim or low == high for low, high in bounds):
        raise InputError.of(
            "ranges", repr(ranges), "is not valid: give scalar parameters room to vary."
        )
    names = list(ranges)
    problem = {"num_vars": len(names), "names": names, "bounds": np.array(bounds).tolist()}
    rows = sampler.sample(problem, samples, calc_second_order=False, seed=seed)
    data = sweep(model, points=dict(zip(names, rows.T, strict=True)), measures=measures, **options)

    unsolved, status = ~data["ok"].values, "ok"
    if unsolved.any():
        example = ", ".join(f"{n}={x:.4g}" for n, x in zip(names, rows[unsolved][0], strict=True))
        status = (
            f"{unsolved.mean():.2%} of the samples have no answer; at {example} the status is "
            f"{Code(data['status'].values[unsolved][0]).name.lower()}. The variance over these "
            "ranges does not exist. Narrow them."
        )
        if throw:
            raise SolveError(status)

    tables: dict[str, Indices] = {key: {} for key in ("S1", "ST", "S1_conf", "ST_conf")}
    for measure, array in data.drop_vars(["ok", "status"]).items():
        values, found = array.values, dict.fromkeys(tables, np.full(len(names), np.nan))
        if values.ndim > 1:
            raise InputError(f"{measure} has a value for each class. Choose a scalar measure.")
        if np.ptp(values) > 1e3 * np.finfo(values.dtype).eps * abs(values).max():
            # SALib takes a seed of 0 for none.
            found = estimator.analyze(problem, values, calc_second_order=False, seed=seed + 1)
        for key, table in tables.items():
            table[str(measure)] = dict(zip(names, map(float, found[key]), strict=True))
    return Sobol(
        tables["S1"], tables["ST"], tables["S1_conf"], tables["ST_conf"], unsolved.mean(), status
    )
