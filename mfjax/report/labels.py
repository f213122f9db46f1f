"""What an axis is called, in words and with its unit."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mfjax import units
from mfjax.solvers.result import PERCENTILE

_TIME = "units of time"
_RATE, _JOB_RATE = "per unit of time", "jobs per server and unit of time"
# The words and the unit of each name. If the model has units, its own replace `_TIME`.
_NAMES = {
    "time": ("time", _TIME),
    "period": ("period", _TIME),
    "response_time": ("response time", _TIME),
    "mean_response_time": ("mean response time", _TIME),
    "mean_downtime": ("mean length of an outage", _TIME),
    "mtbf": ("mean time between failures", _TIME),
    "mttr": ("mean time to repair", _TIME),
    "service_time": ("mean service time", _TIME),
    "traffic": ("traffic", "jobs per unit of time"),
    "throughput": ("throughput", "jobs per unit of time"),
    "arrival_rate": ("arrival rate", _JOB_RATE),
    "flow_gap": ("flow gap", _JOB_RATE),
    "service_rate": ("service rate", "jobs per unit of time"),
    "failure_rate": ("failure rate", _RATE),
    "idle_failure_rate": ("failure rate when idle", _RATE),
    "repair_rate": ("repair rate", _RATE),
    "failure_frequency": ("failure frequency", "per server and unit of time"),
    "mean_queue": ("mean queue", "jobs per server"),
    "queue_variance": ("variance of a queue", "jobs²"),
    "availability": ("availability", "share of the servers"),
    "utilisation": ("utilisation", "share of the working servers"),
    "loss_probability": ("loss", "share of the jobs"),
    "overload_probability": ("overload", "share of the time"),
    "crew_share": ("crew", "repairmen per server"),
    "d1": ("routing probes d1", ""),
    "d2": ("repair probes d2", ""),
    "service_scv": ("variability of job sizes", "scv"),
    "repair_scv": ("variability of repair times", "scv"),
    "failure_scv": ("waves of failures", "scv"),
}


class Quantity(NamedTuple):
    """A measure or a parameter, of a model whose times are in seconds or in plain numbers."""

    words: str
    unit: str
    in_seconds: bool

    @classmethod
    def of(cls, name: Any, source: Any) -> "Quantity":
        """`source` is a model or a sweep. A name that is not ours only loses its underscores."""
        name = str(name)
        usual = (f"{name} of the response time", _TIME) if PERCENTILE.fullmatch(name) else None
        words, unit = _NAMES.get(name) or usual or (name.replace("_", " "), "")
        return cls(words, unit, _is_in_seconds(source))

    @property
    def is_seconds(self) -> bool:
        return self.in_seconds and self.unit == _TIME

    @property
    def label(self) -> str:
        unit = self.unit.replace(_TIME, "s").replace("unit of time", "second")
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
