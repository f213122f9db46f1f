"""The jobs in a request log."""

from typing import NamedTuple

import numpy as np

from mfjax.files.logs.reading import Log

FORMS = ("arrival", "duration"), ("arrival", "start", "end"), ("arrival", "end")
ARRIVALS_ONLY = ("arrival",)


class Jobs(NamedTuple):
    """In seconds, in the order of arrival. A duration is NaN if the log does not tell it."""

    arrivals: np.ndarray
    durations: np.ndarray


def jobs_in(log: Log) -> Jobs:
    log = log.without("left out: no arrival time", np.isnan(log.values["arrival"]))
    values, has_durations = log.values, len(log.values) > 1
    if "end" in values:
        values["duration"] = values.pop("end") - values.pop("start", values["arrival"])
    values.setdefault("duration", np.full(len(log.rows), np.nan))
    log = log.without("left out: it ends before its start", values["duration"] < 0)
    log.account.check()
    if has_durations:
        unfinished = log.rows[np.isnan(log.values["duration"])]
        log.account.add("kept as an arrival only: no duration", unfinished)
    order = np.argsort(log.values["arrival"], kind="stable")
    return Jobs(log.values["arrival"][order], log.values["duration"][order])
