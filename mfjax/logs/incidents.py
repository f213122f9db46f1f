"""The outages in an incident log, whose rows are outages, events, repeated alerts or polls."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mfjax.core.errors import InputError, spelt
from mfjax.core.units import EPOCH_SECONDS
from mfjax.logs.hosts import hosts_in
from mfjax.logs.reading import Log
from mfjax.logs.roles import direction
from mfjax.logs.times import Kind, read_times

EVENTS = "server", "time", "event"
FORMS = (
    ("server", "start", "end"),
    EVENTS,
    ("server", "start", "duration"),
    ("server", "time", "end"),
    ("server", "time", "duration"),
)

_SAME = 0.05  # the share of the time down within which two readings of events agree
_MERGED = "merged into an outage of the same server"


class NotEventsError(InputError):
    """The column of events only tells whether each outage is over."""


class Outages(NamedTuple):
    """In seconds. None overlaps another of its server; one that is open has an infinite end.

    Attributes:
        window: The first and the last time at which the servers were watched.
        servers: How many appear in the log.
        rows: The number of the first of each in the file.
        kinds: If the log has those: their names, and the position of each outage's among them.
    """

    starts: np.ndarray
    ends: np.ndarray
    window: tuple[float, float]
    servers: int
    rows: np.ndarray | None = None
    kinds: tuple[list[str], np.ndarray] | None = None

    def estimates(
        self, servers: int, has_window: bool, kept: Any = slice(None)
    ) -> dict[str, float]:
        """If only some are `kept`, the window is of those, unless it was given."""
        starts, ends, (first, last) = self.starts[kept], self.ends[kept], self.window
        if not (has_window or isinstance(kept, slice)):
            times = np.concat([starts, ends])
            first, last = np.quantile(times[np.isfinite(times)], [0, 1])
        down = (ends.clip(first, last) - starts.clip(first, last)).sum()
        begun, ended = ((x.sum() or np.nan) for x in (starts >= first, ends <= last))
        return {"mtbf": (servers * (last - first) - down) / begun, "mttr": down / ended}

    @property
    def mean_length(self) -> float:
        """Within the window."""
        starts, ends = (np.clip(x, *self.window) for x in self[:2])
        return float((ends - starts).sum() / max(len(starts), 1))


def outages_in(
    log: Log, window: Any, events: Mapping[str, str] | None, kind: str | None
) -> Outages:
    """`kind` is "events" or "polls", if the caller said which."""
    log, log.account.row = log.without_far(), "an outage"
    log, has_lists = _by_host(log)
    log = _checked_events(log, events) if "event" in log.values else _checked_outages(log)
    log.account.check()

    times = [log.values[role] for role in ("time", "start", "end") if role in log.values]
    first = min(x.min(where=np.isfinite(x), initial=np.inf) for x in times)
    last = max(x.max(where=np.isfinite(x), initial=-np.inf) for x in times)
    first, last = (first, last) if window is None else _window(window, log)
    servers = np.count_nonzero(np.bincount(log.values["server"]))

    rows, starts, ends = _paired(log, kind) if "event" in log.values else _merged(log)
    log.account.row += ", of a list of hosts" * has_lists
    is_outside = (ends < first) | (starts > last)
    log.account.add("left out: outside the window", rows[is_outside])
    log.account.add("kept, but open when the window begins", rows[~is_outside & (starts < first)])
    log.account.add("kept, but open when the window ends", rows[~is_outside & (ends > last)])
    rows, starts, ends = (x[~is_outside] for x in (rows, starts, ends))
    kinds = None
    if "kind" in log.values:
        kinds = log.labels["kind"], log.values["kind"][log.rows.searchsorted(rows)]
    return Outages(starts, ends, (first, last), int(servers), rows, kinds)


def _by_host(log: Log) -> tuple[Log, bool]:
    """With a row for each host, and one number for each; and whether any cell named several."""
    log.values.setdefault("server", np.zeros(len(log.rows), np.int32))
    hosts = [*map(hosts_in, log.labels.get("server", ["the system"]))]
    counts, cells = np.array([*map(len, hosts)]), log.values["server"]
    codes = pd.factorize(np.array([x for names in hosts for x in names], object))[0]
    log.account.add("left out: no server is named", log.rows[counts[cells] == 0], is_fault=True)
    places = (counts.cumsum() - counts)[cells]
    if (counts != 1).any():
        log = log.taken(repeated := np.repeat(np.arange(len(cells)), counts[cells]))
        places = places[repeated] + np.arange(len(repeated)) - repeated.searchsorted(repeated)
    log.values["server"] = codes.astype(np.int32)[places]
    return log, bool(counts.max() > 1)


def _window(window: Any, log: Log) -> tuple[float, float]:
    if isinstance(window, list | tuple | np.ndarray) and len(window) == 2:
        readings = read_times(pa.chunked_array([[str(end) for end in window]]), ".")
        is_clear = readings.others is None or log.clock.day_first is not None
        is_number = readings.kinds == Kind.NUMBER
        is_alike = (is_number == (log.clock.unit is not None)).all()
        as_dates = log.clock._replace(unit=None, kind=Kind.LOCAL)
        dates = as_dates.seconds(readings._replace(kinds=np.full(2, Kind.LOCAL)))
        first, last = np.where(is_number, readings.values * (log.clock.unit or np.nan), dates)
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
    if "time" in log.values:
        log.values["start"] = log.values.pop("time")
    if "duration" in log.values:
        log.values["end"] = log.values["start"] + log.values.pop("duration")
    if log.is_lenient:
        pair = log.values["start"], log.values["end"]
        log.values["start"], log.values["end"] = np.where(pair[0] > pair[1], pair[::-1], pair)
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
    directions = np.array(
        [direction(label, log.headings["event"], events) for label in labels], np.int8
    )
    if not {1, -1} <= {*directions.tolist()}:
        raise NotEventsError(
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


def _paired(log: Log, kind: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_merged`. If faults nest, each end closes the latest one that is still open.

    Polls and repeated alerts only tell the state, so that the first end closes all.
    """
    order = _by_server(log, np.lexsort((-log.values["event"], log.values["time"])))
    rows, (server, time, step) = log.rows[order], (log.values[x][order] for x in EVENTS)
    is_distinct = _begins(server) | _begins(time) | _begins(step)
    log.account.add("merged: the same event again", rows[~is_distinct])
    rows, server, time, step = (x[is_distinct] for x in (rows, server, time, step))
    is_first = _begins(server)
    log.account.row, is_down = _states(server, time, step, kind)

    # If most servers begin with being up, that is when each was first seen.
    began_down = (step < 0) & (np.mean(step[is_first] < 0) <= 0.5 and log.account.row != "a poll")
    was_down = np.where(is_first, began_down, np.roll(is_down, 1))
    if log.account.row != "a poll":
        log.account.add(_MERGED, rows[was_down & is_down])
        log.account.add("left out: the server was up already", rows[~was_down & ~is_down])

    opens, closes = ~was_down & is_down, was_down & ~is_down
    open_before, open_after = is_first & was_down, np.roll(is_first, -1) & is_down
    starts = np.where(open_before, -np.inf, time)[opens | open_before]
    ends = np.where(open_after, np.inf, time)[closes | open_after]
    return rows[opens | open_before], starts, ends


def _states(
    server: np.ndarray, time: np.ndarray, step: np.ndarray, kind: str | None
) -> tuple[str, np.ndarray]:
    """What a row is, and whether its server is down after each."""
    is_first, gaps = _begins(server), np.diff(time, append=time[-1])
    is_repeat, is_inner = ~is_first & ~_begins(step), ~np.roll(is_first, -1)
    if kind is None and np.mean(is_repeat & (step < 0)) > 0.5:
        even = gaps[is_inner & (step < 0)]
        if np.mean(abs(even - np.median(even)) <= 0.25 * np.median(even)) < 0.5:
            raise NotEventsError(
                "Most rows say that a server is up which was up already, but at no even times. If "
                f"they are polls, pass {spelt('rows', 'polls')}. If there is a row for each "
                f"outage, name its start and its end, as {spelt('columns', {'end': 'NAME'})}."
            )
        kind = "polls"
    if kind == "polls":
        return "a poll", step > 0

    # A server is down after a failure, and between any pair that match.
    depth = pd.Series(step, dtype=np.int32).groupby(server).cumsum()
    before = np.minimum(depth.groupby(server).cummin().to_numpy(), 0)
    after = depth[::-1].groupby(server[::-1]).cummin().to_numpy()[::-1]
    nested = (step > 0) | (depth.to_numpy() > np.maximum(before, after))
    longer, plain = (gaps[is_inner & x].sum() for x in (nested & (step < 0), step > 0))
    # Where faults nest, nearly each has its own end; an alert is repeated for as long as it fires.
    matched = 2 * np.count_nonzero(nested & (step < 0)) / max(is_repeat.sum(), 1)
    is_balanced = (
        abs(np.bincount(server, step)).sum() <= is_repeat.sum() / 10 + 1 and before.min() >= -1
    )
    if (
        kind == "events"
        or (matched and is_balanced)
        or (longer < _SAME * plain and is_repeat.mean() < 0.25)
    ):
        return "an event", nested
    return "an alert, which may be repeated", step > 0


def _by_server(log: Log, order: np.ndarray) -> np.ndarray:
    """`order` within each server. Sorting one array of integers is many times quicker than keys."""
    keys = log.values["server"][order].astype(np.int64) << 32 | np.arange(len(order))
    keys.sort()
    return order[keys & (2**32 - 1)]


def _begins(values: np.ndarray) -> np.ndarray:
    """Whether each entry differs from the one before it."""
    return np.concat([np.ones(min(len(values), 1), bool), values[1:] != values[:-1]])
