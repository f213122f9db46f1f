"""The jobs in a request log."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfjax.logs.reading import Log

FORMS = (
    ("arrival", "duration"),
    ("arrival", "start", "end"),
    ("arrival", "latency"),
    ("arrival", "end"),
    ("end", "duration"),
    ("end", "latency"),
)
ARRIVALS_ONLY = ("arrival",)

_EVEN, _FEWEST_EVEN = 0.9, 20  # the share of the gaps that are alike, and their number
_NAMES_REPEAT = 0.95  # a column whose cells repeat more often names kinds of job
_SAMPLE = 100_000  # rows


class Jobs(NamedTuple):
    """In seconds, in the order of arrival. A duration is NaN if the log does not tell it.

    Attributes:
        waits: If the durations are a balancer's, which include any wait: the part of each that
            its own timer counted as one, or 0.
        rows: Their numbers in the file.
        repeats: The positions of those that may only be another again.
    """

    arrivals: np.ndarray
    durations: np.ndarray
    waits: np.ndarray | None = None
    rows: np.ndarray | None = None
    repeats: np.ndarray | None = None

    def even_gap(self, has_counts: bool) -> float:
        """That between the times of rows which stand for intervals, as a dashboard's do; or 0.

        Times that are only rounded are even too, but their numbers of rows are not.
        """
        times, counts = np.unique(self.arrivals[:_SAMPLE], return_counts=True)
        if len(gaps := np.diff(times)) < _FEWEST_EVEN:
            return 0
        is_even = np.mean(abs(gaps / np.median(gaps) - 1) < 0.2) > _EVEN
        is_alike = has_counts or np.mean(abs(counts / np.median(counts) - 1) < 0.02) > _EVEN
        return float(np.median(gaps)) * (is_even and is_alike)

    def estimates(self, kept: np.ndarray | slice = slice(None)) -> dict[str, float]:
        arrivals, durations = self.arrivals[kept], self.durations[kept]
        count = np.count_nonzero(~np.isnan(durations)) or np.nan
        traffic = (len(arrivals) - 1) / (np.ptp(arrivals) or np.nan)
        return {"traffic": traffic, "service_time": np.nansum(durations) / count}


def jobs_in(log: Log) -> Jobs:
    log.account.row = "a job"
    if log.values.get("is_step", np.False_).any():
        log.account.row = "a job, or a step of one"
        log = log.without("merged: a step of a job", log.values["is_step"], is_fault=False)
    log = log.without_far()
    values, has_durations = log.values, {*log.headings} - {"id"} != {*ARRIVALS_ONLY}
    if is_latency := "latency" in values:
        values["duration"] = values.pop("latency")
    if "arrival" not in values:
        values["arrival"] = _unrounded(values.pop("end")) - np.nan_to_num(values["duration"])
    elif "end" in values:
        values["duration"] = values.pop("end") - values.pop("start", values["arrival"])
    values.setdefault("duration", np.full(len(log.rows), np.nan))
    log = log.without("left out: no arrival time", np.isnan(values["arrival"]))
    if log.is_lenient:
        log.values["duration"] = abs(log.values["duration"])
    log = log.without("left out: it ends before its start", log.values["duration"] < 0)
    log.account.check()
    if has_durations:
        unfinished = log.rows[np.isnan(log.values["duration"])]
        log.account.add("kept as an arrival only: no duration", unfinished)
    if (np.diff(log.values["arrival"]) < 0).any():
        log = log.taken(np.argsort(log.values["arrival"], kind="stable"))
    waits = np.nan_to_num(log.values.get("wait", np.zeros(1))) if is_latency else None
    return Jobs(log.values["arrival"], log.values["duration"], waits, log.rows, _repeats(log))


def _repeats(log: Log) -> np.ndarray:
    """Those with another's id; or with its time and duration, if that is beyond chance."""
    if "is_repeat" in log.values and 0 < log.values["is_repeat"].mean() < _NAMES_REPEAT:
        return np.flatnonzero(log.values["is_repeat"])
    arrivals, durations = log.values["arrival"], log.values["duration"]

    def copies(durations: np.ndarray) -> np.ndarray:
        return np.flatnonzero(pd.Index(arrivals[: len(durations)] + 1j * durations).duplicated())

    first = np.nan_to_num(durations[:_SAMPLE])
    by_chance = len(copies(np.random.default_rng(0).permutation(first)))
    is_copied = len(copies(first)) > 2 * by_chance + len(first) / 20
    return copies(durations) if is_copied else np.zeros(0, int)


def _unrounded(ends: np.ndarray) -> np.ndarray:
    """Ends that are cut to the second, each at a random time within that."""
    return ends + np.random.default_rng(0).random(len(ends)) * (not (ends % 1 > 0).any())
