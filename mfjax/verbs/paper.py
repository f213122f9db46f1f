"""The numbers behind the paper's seven examples: printed, described and simulated."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.placement import with_these_settings
from mfjax.core.status import Code
from mfjax.farm.supermarket import paper_model
from mfjax.verbs.equilibrium import equilibrium
from mfjax.verbs.simulate import simulate

SERVERS = 200
_ARRIVAL_RATES = *np.arange(0.25, 5.8, 0.25), 5.9
_SIMULATED_RATES = 3.0, 5.0
_PRECISION = 0.02
_DEPTHS = 64, 256  # two compilations; the whole ladder would take too long


class Curve(NamedTuple):
    """One system over the range of λ. Own repairmen are the super repairman with d2 = 1."""

    routing: str
    d1: int
    d2: int

    @property
    def model(self) -> str:
        return {"A.1": ("I", "II"), "A.2": ("III", "IV")}[self.routing][self.d2 > 1]


class Example(NamedTuple):
    figure: int
    measure: str
    curves: tuple[Curve, ...]
    last_rate: float = 6


def _curves(routings: list[str], d1: list[int]) -> tuple[Curve, ...]:
    return tuple(itertools.starmap(Curve, itertools.product(routings, d1, [1, 2, 3])))


_REPAIRS, _ROUTINGS = _curves(["A.2"], [1, 2, 3]), _curves(["A.1", "A.2"], [2, 3])
EXAMPLES = (
    Example(3, "mean_queue", _REPAIRS),
    Example(4, "mean_queue", _ROUTINGS),
    Example(5, "queue_variance", _REPAIRS),
    Example(6, "queue_variance", _ROUTINGS),
    Example(7, "availability", _REPAIRS),
    Example(8, "failure_frequency", _REPAIRS),
    Example(9, "flow_gap", _curves(["A.2"], [1, 5, 6]), last_rate=5),
)


def tables(report: Callable[[float], None] = lambda _: None) -> dict[Example, pd.DataFrame]:
    """For each example, a row for each curve and arrival rate. `report` hears the share done."""
    curves = sorted({curve for example in EXAMPLES for curve in example.curves})
    rows: dict[Curve, list[dict]] = {}

    @with_these_settings
    def solve(curve: Curve) -> None:
        rows[curve] = _solve(curve)
        report(len(rows) / len(curves))

    # In this order the threads start on different models, and compile different things.
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(solve, sorted(curves, key=lambda curve: (curve.d1 == 1, curve[1:]))))

    def table(example: Example) -> pd.DataFrame:
        return pd.DataFrame(
            {"model": curve.model, **curve._asdict()}
            | {key: x.get(example.measure) if isinstance(x, dict) else x for key, x in row.items()}
            for curve in example.curves
            for row in rows[curve]
            if row["arrival_rate"] <= example.last_rate
        )

    return {example: table(example) for example in EXAMPLES}


def _solve(curve: Curve) -> list[dict]:
    name = "II" if curve.routing == "A.1" else "IV"
    rows, status = [], "ok"
    for rate in _ARRIVAL_RATES:
        settings: dict = {"arrival_rate": rate, "d1": curve.d1, "d2": curve.d2}
        model = paper_model(name, **settings)
        described = printed = _floats(equilibrium(model).measures)
        # At d1 = d2 = 1 the printed equations are the described ones. And once queues grow
        # without bound, more arrivals do not cure them.
        if status == "no_equilibrium":
            printed = {}
        elif curve[1:] != (1, 1):
            for levels in _DEPTHS:
                result = equilibrium(
                    paper_model(name, as_printed=True, **settings), levels=levels, throw=False
                )
                if result.code != Code.TOO_FEW_LEVELS:
                    break
            printed, status = _floats(result.measures), result.status.name
        row = {
            "arrival_rate": rate,
            "described": described,
            "printed": printed,
            "printed_status": status,
        }
        if rate in _SIMULATED_RATES:
            run = simulate(
                model,
                servers=SERVERS,
                key=hash((*curve[1:], name == "II", rate)) % 2**31,
                replications=8,
                precision=_PRECISION,
                progress=False,
            )
            row |= {"simulated": _floats(run.measures), "half_width": run.half_width}
        rows.append(row)
    return rows


def _floats(measures: dict) -> dict[str, float]:
    return {name: float(value) for name, value in measures.items()}
