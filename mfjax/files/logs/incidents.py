"""The outages in an incident log, which has a row for each outage or for each event."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfjax.errors import InputError, spelt
from mfjax.files.logs.reading import Log
from mfjax.files.logs.roles import direction
from mfjax.files.logs.times import Kind, read_times
from mfjax.units import EPOCH_SECONDS

FORMS = ("server", "start", "end"), ("server", "time", "event"), ("server", "start", "duration")

_MERGED = "merged into an outage of the same server"


class Outages(NamedTuple):
    """In seconds. None overlaps another of its server; one that is open has an infinite end.

    Attributes:
        window: The first and the last time at which the servers were watched.
        servers: How many appear in the log.
    """

    starts: np.ndarray
    ends: np.ndarray
    window: tuple[float, float]
    servers: int

    @property
    def mean_length(self) -> float:
        """Within the window."""
        starts, ends = (np.clip(x, *self.window) for x in self[:2])
        return float((ends - starts).sum() / max(len(starts), 1))


def outages_in(log: Log, window: Any, events: Mapping[str, str] | None) -> Outages:
    names = np.array([name.casefold() for name in log.labels["server"]], object)
    log = log.without("left out: no server is named", (names == "")[log.values["server"]])
    log.values["server"] = pd.factorize(names)[0].astype(np.int32)[log.values["server"]]
    log = _checked_events(log, events) if "event" in log.values else _checked_outages(log)
    log.account.check()

    times = [log.values[role] for role in ("time", "start", "end") if role in log.values]
    first = min(x.min(where=np.isfinite(x), initial=np.inf) for x in times)
    last = max(x.max(where=np.isfinite(x), initial=-np.inf) for x in times)
    first, last = (first, last) if window is None else _window(window, log)
    servers = np.count_nonzero(np.bincount(log.values["server"]))

    rows, starts, ends = _paired(log) if "event" in log.values else _merged(log)
    is_outside = (ends < first) | (starts > last)
    log.account.add("left out: outside the window", rows[is_outside])
    log.account.add("kept, but open when the window begins", rows[~is_outside & (starts < first)])
    log.account.add("kept, but open when the window ends", rows[~is_outside & (ends > last)])
    return Outages(starts[~is_outside], ends[~is_outside], (first, last), int(servers))


def _window(window: Any, log: Log) -> tuple[float, float]:
    if isinstance(window, list | tuple | np.ndarray) and len(window) == 2:
        readings = read_times([str(end) for end in window], ".")
        is_clear = readings.month_first is None or log.clock.day_first is not None
        is_alike = ((readings.kinds == Kind.NUMBER) == (log.clock.unit is not None)).all()
        first, last = log.clock.seconds(readings)
        if first < last and is_clear and (is_alike or _is_since_1970(log)):
            return first, last
    raise InputError.of(
        "window",
        repr(window),
        "is not valid: pass the first and the last time, written as the log's are, as "
        "('2026-01-01', '2026-07-01').",
    )


def _is_since_1970(log: Log) -> bool:
    return bool(np.nanmedian(log.values.get("time", log.values.get("start", 0))) > EPOCH_SECONDS[0])


def _checked_outages(log: Log) -> Log:
    if "duration" in log.values:
        log.values["end"] = log.values["start"] + log.values.pop("duration")
    log = log.without(
        "left out: no time", np.isnan(log.values["start"]) & np.isnan(log.values["end"])
    )
    log = log.without("left out: it ends before its start", log.values["end"] < log.values["start"])

    # An outage that is still open must be the last of its server.
    server, start, end = (log.values[role] for role in ("server", "start", "end"))
    if np.isnan(start).any() or np.isnan(end).any():
        latest = pd.Series(np.where(np.isnan(end), np.nan, start)).groupby(server).transform("max")
        earliest = (
            pd.Series(np.where(np.isnan(start), np.nan, end)).groupby(server).transform("min")
        )
        is_unknown = np.isnan(end) & (latest.to_numpy() > start)
        is_unknown |= np.isnan(start) & (earliest.to_numpy() < end)
        log.values["start"] = np.where(np.isnan(start), -np.inf, start)
        log.values["end"] = np.where(np.isnan(end), np.inf, end)
        log = log.without("left out: open, though its server was up in between", is_unknown)
    return log


def _merged(log: Log) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row of each outage, its start and its end."""
    order = _by_server(log, np.argsort(log.values["start"], kind="stable"))
    server, start, end = (log.values[role][order] for role in ("server", "start", "end"))
    reached = pd.Series(end).groupby(server).cummax().to_numpy()
    is_new = _begins(server) | (start > np.roll(reached, 1))
    log.account.add(_MERGED, log.rows[order][~is_new])
    return log.rows[order][is_new], start[is_new], reached[np.roll(is_new, -1)]


def _checked_events(log: Log, events: Mapping[str, str] | None) -> Log:
    labels = log.labels["event"]
    directions = np.array([direction(label, events) for label in labels], np.int8)
    if not {1, -1} <= {*directions.tolist()}:
        raise InputError(
            f"It is not clear which of the events {labels[:12]} take a server down, and which "
            f"bring it up. Say so, as {spelt('events', {'down': 'WORD', 'up': 'WORD'})}."
        )
    log.values["event"] = directions[log.values["event"]]
    others = [label for label, way in zip(labels, directions, strict=True) if not way][:3]
    reason = f"left out: neither down nor up, as {others}; name those two by {spelt('events')}"
    if events is not None:
        reason = "left out: another event"
    log = log.without(reason, log.values["event"] == 0, is_fault=events is None)
    return log.without("left out: no time", np.isnan(log.values["time"]))


def _paired(log: Log) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_merged`. Faults may nest: each end closes the latest one that is still open."""
    order = _by_server(log, np.lexsort((-log.values["event"], log.values["time"])))
    rows, (server, time, step) = log.rows[order], (log.values[x][order] for x in FORMS[1])
    is_distinct = _begins(server) | _begins(time) | _begins(step)
    log.account.add("merged: the same event again", rows[~is_distinct])
    rows, server, time, step = (x[is_distinct] for x in (rows, server, time, step))

    # After an event a server is down if that was a failure, or lies between a pair that match.
    depth = pd.Series(step, dtype=np.int32).groupby(server).cumsum()
    before = np.minimum(depth.groupby(server).cummin().to_numpy(), 0)
    after = depth[::-1].groupby(server[::-1]).cummin().to_numpy()[::-1]
    is_down = (step > 0) | (depth.to_numpy() > np.maximum(before, after))
    is_first = _begins(server)
    was_down = np.where(is_first, step < 0, np.roll(is_down, 1))
    log.account.add(_MERGED, rows[was_down & is_down])
    log.account.add("left out: the server was up already", rows[~was_down & ~is_down])

    opens, closes = ~was_down & is_down, was_down & ~is_down
    open_before, open_after = is_first & was_down, np.roll(is_first, -1) & is_down
    starts = np.where(open_before, -np.inf, time)[opens | open_before]
    ends = np.where(open_after, np.inf, time)[closes | open_after]
    return rows[opens | open_before], starts, ends


def _by_server(log: Log, order: np.ndarray) -> np.ndarray:
    """`order` within each server. Sorting one array of integers is many times quicker than keys."""
    keys = log.values["server"][order].astype(np.int64) << 32 | np.arange(len(order))
    keys.sort()
    return order[keys & (2**32 - 1)]


def _begins(values: np.ndarray) -> np.ndarray:
    """Whether each entry differs from the one before it."""
    return np.concat([np.ones(min(len(values), 1), bool), values[1:] != values[:-1]])
