"""Telling the columns of a log by their usual names, and its events by their usual words."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mfjax.core.errors import InputError, check_names, spelt
from mfjax.io.cells import PLAUSIBLE
from mfjax.io.headers import plain_word
from mfjax.logs.frames import Frame

_IN_HEADERS = "server", "start", "end", "time", "event", "arrival", "duration", "latency"
ROLES = *_IN_HEADERS, "wait", "count", "kind"
ALL = "all"
"""In place of a heading for the count, to add all columns but the time."""

MOMENTS = "time", "arrival", "start", "end"

_WHEN = "(at|on|time|timestamp|ts|date|datetime|since|epoch)?"
_OF = "(outage|incident|fault|failure|downtime|problem|prob|ticket|request|req|job|task|time|date)?"
_IS_UP = "(is)?(up|available|healthy|alive|online)|probesuccess"
_TIME = "(event|log|unix|epoch)?(time|timestamp|ts|date|datetime|when|epoch)|t"
_START = f"{_OF}(start|started|begin|began|open|opened|from|down|failed|created){_WHEN}|failuretime"
_COUNT = "(total|num|n)?(requests|jobs|hits|calls)|(request|req|job|hit|call|doc)?count|[rq]p[sm]"
# For each role, patterns of headings. A later one counts only if no heading fits an earlier one.
_NAMES = {
    "server": [
        "(server|host|node|machine)(id|name|num|number|no)?",
        "(instance|device|asset|system|computer|vm)(id|name|num|number|no)?",
        "(affected)?(server|host|node|machine)(s|list|names)(affected)?",
    ],
    "start": [f"(?!downtime$)({_START})", "downtime"],
    "end": [
        f"{_OF}(end|ended|finish|finished|stop|close|closed|resolved|restored|recover(ed|y)|repaired"
        f"|fixed|up|to|until|completed|completion|done|departure){_WHEN}"
    ],
    "time": [_TIME],
    "event": [
        "(event|state|status|transition)(type|name|kind)?|newstate",
        "action|type|kind",
        _IS_UP,
    ],
    "arrival": [
        f"{_OF}(arrival|arrived|submit|submitted|submission|received|queued){_WHEN}",
        _TIME,
        _START,
    ],
    "duration": [
        f"{_OF}(duration|elapsed|took)(time)?|(service|processing|exec|execution|run|wall)time"
        "|service|downtime|ttr",
        "elapsedraw",
    ],
    "latency": [f"{_OF}latency|(response|request)time", "upstreamresponsetime"],
    "wait": ["(wait|waiting|queue|queueing)(time)?"],
    "kind": [".*(class|category)", f"{_OF}(kind|type)|(root)?cause|reason"],
    "id": ["jobid", "jobidraw", "(request|req|task)id", "job|id"],
    "count": [
        _COUNT,
        "(?!.*(latency|duration|error|time)).*(count|requests|jobs|hits|rate|[rq]p[sm]|traffic).*",
    ],
}
_UNIT = re.compile(
    r"(?:[\W_]+(?:in[\W_])?|(?<=[a-z])(?=[A-Z]))"
    r"(?i:(utc|[nuµμm]?s|m?secs?|(?:(?:nano|micro|milli)[\W_]?)?sec(?:ond)?s?|millis|mins?|minutes|h|hrs?|hours|d|days))"
    r"\W*$"
)
_DATE = re.compile(r"\s*(\d+[-/. ]+\w+[-/., ]+\d+|[A-Za-z]+ \d+,? \d+)(?P<alone>\s*$)?")
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d[\d:.,]*\s*([AaPp][Mm])?\s*$")
_UP = re.compile(
    "up|end|ended|ok|resolved?|recover(ed|y)?|repaired|restored?|closed?|online|clear(ed)?"
    "|available|fixed|healthy|ready"
)
_DOWN = re.compile(
    "down|fail(ed|ure)?|fault|outage|start(ed)?|begin|open(ed)?|offline|critical|firing"
    "|trigger(ed)?|crash(ed)?|unavailable|unhealthy|unreachable|notready|problem"
)


def unit_in(heading: str) -> str | None:
    """The unit of time that ends a heading, as in "latency_ms" or "Duration (s)"."""
    match = _UNIT.search(heading)
    unit = re.sub(r"(?<=[io])secs?$", "seconds", plain_word(match[1])) if match else "utc"
    return None if unit == "utc" else unit


def header_score(given: Mapping[str, str], row: list[str]) -> float:
    """A row with numbers in it is a header only if two of its cells are known headings."""
    named = {plain_word(heading) for heading in given.values()}
    patterns = [pattern for role in _IN_HEADERS for pattern in _NAMES[role]]
    known = sum(plain_word(cell) in named or any(_fits(x, cell) for x in patterns) for cell in row)
    if any(re.match(r"\d.*[\d.]\d|\d+$", cell) for cell in row):
        return (known - 1 / 4) * (known > 1 and not any(_DATE.match(cell) for cell in row[:2]))
    return max(known, PLAUSIBLE * (len(row) > 1))


def checked_columns(columns: object) -> dict[str, str]:
    if not isinstance(columns, Mapping):
        raise InputError.of("columns", repr(columns), "is not valid: pass {role: heading}.")
    check_names(columns, ROLES, "role of a column")
    return {role: str(heading) for role, heading in columns.items()}


class Columns:
    """Finds the positions of a log's columns, one form of log at a time."""

    def __init__(self, frame: Frame, given: Mapping[str, str]) -> None:
        self._headings, self._sample = frame.headings, frame.sample
        self._given = {role: found for role, x in given.items() if (found := self._named(x))}
        self._adds_all = given.get("count") == ALL and "count" not in self._given
        self.used = {*self._given, *["count"] * self._adds_all}
        usual = {role: self._named(x) for role, x in (frame.known.columns if frame.known else ())}
        self._given = self._given or (usual if all(usual.values()) else {})

    def of_first(self, *forms: tuple[str, ...]) -> dict[str, list[int]]:
        """By role, for the first form that is there; those with given columns go first."""
        ranked = sorted(forms, key=lambda form: -len({*form} & {*self._given}))
        for form in ranked:
            candidates = {role: self._candidates(role, form) for role in form}
            if all(candidates.values()) and len({*map(tuple, candidates.values())}) == len(form):
                return {role: self._only(role, found) for role, found in candidates.items()}
        nearest = max(ranked, key=lambda form: sum(bool(self._candidates(x, form)) for x in form))
        missing = [role for role in nearest if not self._candidates(role, nearest)] or nearest[-1:]
        choices = "; or ".join(", ".join(form) for form in forms)
        raise self._ask(
            f"No column is known to be the {missing[0]}. It needs {choices}.", missing[0]
        )

    def beside(self, found: dict[str, list[int]], *roles: str) -> dict[str, list[int]]:
        """With those of the `roles` that one other column clearly has."""
        taken = {i for x in found.values() for i in x}
        others = {role: self._candidates(role, (*found, role)) for role in roles}
        return found | {role: x for role, x in others.items() if len(x) == 1 and x[0] not in taken}

    @property
    def count_of_jobs(self) -> str | None:
        """The heading of any column that says that a row stands for several."""
        return next((x for x in self._headings if _fits(_COUNT, x)), None)

    def of_rates(self) -> dict[str, list[int]]:
        """A dashboard heads its one column of values by anything."""
        found = self.beside(self.of_first(("time",)), "server")
        taken = {i for x in found.values() for i in x}
        others = [
            i for i, x in enumerate(self._headings) if i not in taken and x.lower() != "series"
        ]
        if self._adds_all or len(others) == 1:
            return found | {f"count {i}": [i] for i in others}
        if len(counts := self._candidates("count", ("time", "count"))) != 1:
            raise self._ask(f"No one column is the count. To add all, call it {ALL}.", "count")
        return found | {"count": counts}

    def _candidates(self, role: str, form: tuple[str, ...]) -> list[int]:
        if role in self._given:
            return self._given[role]
        taken = {i for other in form for i in self._given.get(other, ())}
        for pattern in _NAMES[role]:
            fitting = [
                i for i, x in enumerate(self._headings) if _fits(pattern, x) and i not in taken
            ]
            if fitting:
                return fitting
        return []

    def _named(self, name: str) -> list[int]:
        exact = [i for i, heading in enumerate(self._headings) if heading == name]
        return exact or [
            i for i, x in enumerate(self._headings) if plain_word(x) == plain_word(name)
        ]

    def _only(self, role: str, positions: list[int]) -> list[int]:
        """A time of day goes with the nearest column of dates, which is on its left if any is."""

        def holding(pattern: Callable[[str], Any], among: Iterable[int]) -> list[int]:
            cells = {i: [x for x in self._sample[i][:20] if re.search(r"\d", x)] for i in among}
            return [i for i, x in cells.items() if x and all(map(pattern, x))]

        dates = holding(
            lambda x: (y := _DATE.match(x)) and y["alone"] is not None, range(len(self._headings))
        )
        clocks = holding(_TIME_OF_DAY.match, positions) if role in MOMENTS else []
        if len(clocks) == 1 and dates:
            return [min(dates, key=lambda i: (i > clocks[0], abs(i - clocks[0]))), clocks[0]]
        if len(positions) > 1:
            names = " or ".join(repr(self._headings[i]) for i in positions)
            raise self._ask(f"The {role} may be {names}.", role)
        return positions

    def _ask(self, doubt: str, role: str) -> InputError:
        return InputError(
            f"{doubt} The columns are {self._headings}. Say which, as "
            f"{spelt('columns', {role: 'NAME'})}."
        )


def direction(label: str, heading: str, events: Mapping[str, str] | None) -> int:
    """1 if an event takes a server down, -1 if it brings it up, and otherwise 0."""
    if events is not None:
        ways = (way for way, word in events.items() if word.casefold() == label.casefold())
        return {"down": 1, "up": -1, None: 0}[next(ways, None)]
    if _fits(_IS_UP, heading) and label.lower() in ("0", "1", "false", "true"):
        return 1 if label.lower() in ("0", "false") else -1
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())
    is_up, is_down = (any(map(pattern.fullmatch, words)) for pattern in (_UP, _DOWN))
    if "not" in words:
        return int(is_up)
    # The start of a repair, or of the server itself, is not that of an outage.
    is_other = bool({"repair", "server", "service", "boot"} & {*words}) and "start" in "".join(
        words
    )
    return -1 if is_up else int(is_down and not is_other)


def _fits(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, plain_word(_UNIT.sub("", heading))))
