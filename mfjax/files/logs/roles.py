"""Telling the columns of a log by their usual names, and its events by their usual words."""

import re
from collections.abc import Mapping

from mfjax.errors import InputError, check_names, spelt
from mfjax.files.cells import PLAUSIBLE
from mfjax.files.headers import plain_word

ROLES = "server", "start", "end", "time", "event", "arrival", "duration"

_WHEN = "(at|on|time|timestamp|ts|date|datetime|since|epoch)?"
_OF = "(outage|incident|fault|failure|downtime|problem|prob|ticket|request|req|job|task|time|date)?"
_TIME = "(event|log|unix|epoch)?(time|timestamp|ts|date|datetime|when|epoch)|t"
_START = f"{_OF}(start|started|begin|began|open|opened|from|down|failed|created){_WHEN}|failuretime"
# For each role, patterns of headings. A later one counts only if no heading fits an earlier one.
_NAMES = {
    "server": [
        "(server|host|node|machine)(id|name|num|number|no)?",
        "(instance|device|asset|system|computer|vm)(id|name|num|number|no)?",
    ],
    "start": [_START],
    "end": [
        f"{_OF}(end|ended|finish|finished|stop|close|closed|resolved|restored|recovered|repaired"
        f"|fixed|up|to|until|completed|completion|done|departure){_WHEN}"
    ],
    "time": [_TIME],
    "event": ["(event|state|status|transition)(type|name|kind)?|newstate", "action|type|kind"],
    "arrival": [
        f"{_OF}(arrival|arrived|submit|submitted|submission|received|queued){_WHEN}",
        _TIME,
        _START,
    ],
    "duration": [
        f"{_OF}(duration|elapsed|took)(time)?|(service|processing|exec|execution|run|wall)time"
        "|service|downtime|ttr",
        f"{_OF}latency|(response|request)time",
    ],
}
_UNIT = re.compile(
    r"(?:[\W_]+(?:in[\W_])?|(?<=[a-z])(?=[A-Z]))"
    r"(?i:(utc|[nuµμm]?s|m?secs?|(?:nano|micro|milli)?seconds|millis|mins?|minutes|h|hrs?|hours|d|days))"
    r"\W*$"
)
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
    return match[1].lower() if match and match[1].lower() != "utc" else None


def header_score(given: Mapping[str, str], row: list[str]) -> float:
    if not row or any(re.match(r"\d.*[\d.]\d|\d+$", cell) for cell in row):
        return 0
    named = {plain_word(heading) for heading in given.values()}
    patterns = [pattern for role in ROLES for pattern in _NAMES[role]]
    known = (plain_word(cell) in named or any(_fits(x, cell) for x in patterns) for cell in row)
    return max(sum(known), PLAUSIBLE * (len(row) > 1))


def checked_columns(columns: object) -> dict[str, str]:
    if not isinstance(columns, Mapping):
        raise InputError.of("columns", repr(columns), "is not valid: pass {role: heading}.")
    check_names(columns, ROLES, "role of a column")
    return {role: str(heading) for role, heading in columns.items()}


class Columns:
    """Finds the positions of a log's columns, one form of log at a time."""

    def __init__(self, headings: list[str], given: Mapping[str, str]) -> None:
        self._headings = headings
        self._given = {role: found for role, x in given.items() if (found := self._named(x))}
        self.used = {*self._given}

    def of_first(self, *forms: tuple[str, ...]) -> dict[str, int]:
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

    def _only(self, role: str, positions: list[int]) -> int:
        if len(positions) > 1:
            names = " or ".join(repr(self._headings[i]) for i in positions)
            raise self._ask(f"The {role} may be {names}.", role)
        return positions[0]

    def _ask(self, doubt: str, role: str) -> InputError:
        return InputError(
            f"{doubt} The columns are {self._headings}. Say which, as "
            f"{spelt('columns', {role: 'NAME'})}."
        )


def direction(label: str, events: Mapping[str, str] | None) -> int:
    """1 if an event takes a server down, -1 if it brings it up, and otherwise 0."""
    if events is not None:
        ways = (way for way, word in events.items() if word.casefold() == label.casefold())
        return {"down": 1, "up": -1, None: 0}[next(ways, None)]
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
