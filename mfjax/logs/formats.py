"""The formats that are known by their content. Each comes to a table with the usual headings."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mfjax.core.errors import InputError
from mfjax.io.text import Source, whole_text
from mfjax.logs import columns

Read = tuple[pa.Table, np.ndarray, dict[str, np.ndarray]]
"""A table, the numbers of its rows, and those of other rows by reason."""

OTHER_LINE = "left out: a line of another form"

_HEAD = 2**14  # bytes, by which a format is known
_HAPROXY = (
    r" \[(?P<arrival>\d+/\w+/\d+:[\d:.]+)\] \S+ \S+ "
    r"(?P<client>-?\d+)/(?P<wait>-?\d+)/-?\d+/(?P<server>-?\d+)/\+?(?P<total>-?\d+) "
)
_ENVOY = (
    r'^\[(?P<arrival>\d{4}-[^\]]+)\] "[^"]*" \d+ .*?'
    r'\d+ \d+ (?P<latency_ms>\d+) (?P<upstream>\d+|-) "'
)
_MATRIX = r'"resultType"\s*:\s*"matrix"|"result"\s*:\s*\[\s*\{\s*"(metric|values)"'
_SECONDS = r"(?:\d+\.\d+|-)(?:(?:, | : )(?:\d+\.\d+|-))*"
_COMMON = r'^.*? \[(?P<time_local>\d+/\w+/\d+:[\d:]+ [+-]\d+)\] "[^"]*" \d{3} (?P<rest>.*)'
_ADDITIONS = {
    "upstream_response_time": (
        rf'\b(?:urt|ut|upstream(?:_resp(?:onse)?)?_time)[=:] ?"?(?P<x>{_SECONDS})'
    ),
    "request_time": (  # by its name, or as the first decimal after the quoted headers
        r'(?:^\S+(?: "[^"]*")*(?: \d+)* |\b(?:rt|req(?:uest)?_time)[=:] ?)'
        r'"?(?P<x>\d+\.\d{3})(?:["\s]|$)'
    ),
}


class Known(NamedTuple):
    """A format.

    Attributes:
        pattern: It is found in the beginning of such a file.
        read: None if the file is a table like any other.
        columns: Headings by role, where the usual names would mislead.
    """

    name: str
    pattern: str
    read: Callable[[Source, Any], Read] | None = None
    columns: tuple[tuple[str, str], ...] = ()


def known_format(source: Source, how: Any) -> Known | None:
    head = source.read(_HEAD).decode(errors="ignore").replace("\0", "").replace("\ufeff", "")
    head = re.sub(r"\r\n?", "\n", head)
    if how.log_format is not None and how.is_job_log:
        return NGINX
    return next((x for x in FORMATS if re.search(x.pattern, head, re.MULTILINE)), None)


def _lines(source: Source, how: Any) -> Iterator[Any]:
    """In blocks. A request may hold any bytes, so none is refused."""
    rest = ""
    for block in source.blocks(how.encoding or source.marked() or "latin-1", is_strict=False):
        whole, ends_line, rest = (rest + block).rpartition("\n" if "\n" in block else "\r")
        if ends_line:
            yield pc.split_pattern(whole, ends_line).values
    yield pa.array([rest])


def _by_line(pattern: str, table_of: Callable[[Any], dict], source: Source, how: Any) -> Read:
    """`table_of` gets the groups of the lines that match, and gives columns by heading."""
    tables, is_read, is_blank = [], [], []
    for lines in _lines(source, how):
        parts = columns.Parts.of(lines := pc.utf8_trim(lines, "\r \t"), pattern)
        tables.append(pa.table(table_of(parts)))
        is_read.append(parts.found)
        is_blank.append(columns.flags(pc.equal(lines, "")))
    rows, others = (
        np.flatnonzero(x) + 1
        for x in (np.concat(is_read), ~np.concat(is_read) & ~np.concat(is_blank))
    )
    table = pa.concat_tables(tables)
    used = [name for name in table.column_names if table[name].null_count < len(table)]
    return table.select(used), rows, {OTHER_LINE: others}


def _haproxy(parts: columns.Parts) -> dict[str, Any]:
    """A timer of -1 is an abort. The total includes the time in which the client sent."""
    client, wait, server, total = map(parts.digits, ("client", "wait", "server", "total"))
    latency = pa.array(total - client, mask=server < 0)
    return {"arrival": parts.text("arrival"), "latency_ms": latency, "wait_ms": wait.clip(0)}


def _envoy(parts: columns.Parts) -> dict[str, Any]:
    """The time upstream ends with the headers of the response, so the total is taken."""
    is_answered = pc.not_equal(parts.text("upstream"), "-")
    latency = pc.if_else(is_answered, parts.text("latency_ms"), None)
    return {"arrival": parts.text("arrival"), "latency_ms": latency}


def _nginx(parts: columns.Parts) -> dict[str, Any]:
    """Its time is that of the end."""

    def field(name: str) -> Any:
        if name in _ADDITIONS and parts.groups.type.get_field_index("rest") >= 0:
            return pc.struct_field(pc.extract_regex(parts.text("rest"), _ADDITIONS[name]), 0)
        return pc.if_else(pc.equal(parts.text(name), ""), None, parts.text(name))

    return {
        "end": pc.coalesce(*map(field, ("msec", "time_iso8601", "time_local"))),
        "latency_s": pc.coalesce(*map(field, _ADDITIONS)),
    }


def _nginx_log(source: Source, how: Any) -> Read:
    pattern = _COMMON if how.log_format is None else _pattern_of(how.log_format)
    table, rows, skipped = _by_line(pattern, _nginx, source, how)
    if not len(rows):
        raise InputError.of("log_format", repr(how.log_format), "fits no line. Copy NGINX's own.")
    # With no durations, the ends stand in for the arrivals.
    return table if table.num_columns > 1 else table.rename_columns(["arrival"]), rows, skipped


def _pattern_of(log_format: str) -> str:
    """That may be the whole directive, with its name and its pieces in quotes."""
    if re.match(r"\s*(log_format\s|')", log_format):
        log_format = "".join(x or y for x, y in re.findall(r"'([^']*)'|\"([^\"]*)\"", log_format))
    literals = re.split(r"\$\{?\w+\}?", log_format := log_format.strip().replace("\\t", "\t"))
    names, pattern = re.findall(r"\$\{?(\w+)", log_format), ""
    if not {"msec", "time_iso8601", "time_local"} & {*names}:
        raise InputError.of(
            "log_format", repr(log_format), "has no time. Log $time_local, $time_iso8601 or $msec."
        )
    values = dict.fromkeys(_ADDITIONS, _SECONDS) | {"time_local": r"\S+ [+-]\d+", "msec": r"[\d.]+"}
    values["time_iso8601"] = r"[\dT:+-]+"
    for literal, name in zip(literals, names, strict=False):
        value = f"(?P<{name}>{values.pop(name)})" if name in values else ".*?"
        pattern += re.escape(literal).replace("\\\t", "\t") + value
    return f"^{pattern}{re.escape(literals[-1])}$"


def _sacct(source: Source, how: Any) -> Read:
    """Of fixed widths, which the dashes under the header show."""
    lines = whole_text(source, how.encoding).splitlines()
    under = next(i for i, line in enumerate(lines) if line.startswith("--"))
    spans = [x.span() for x in re.finditer("-+", lines[under])]
    rows = np.array([i for i, line in enumerate(lines) if i > under and line.strip()], int)
    body = pa.array([lines[i] for i in rows], pa.string())
    table = {lines[under - 1][i:j].strip(): pc.utf8_slice_codeunits(body, i, j) for i, j in spans}
    return pa.table(table), rows + 1, {}


def _prometheus(source: Source, how: Any) -> Read:
    """A row for each sample. Its server is the instance, or else all the labels of its series."""
    try:
        reply = json.loads(whole_text(source, how.encoding))
        series = reply.get("data", reply)["result"]
        frames = [
            pd.DataFrame(x["values"], columns=["time", "value"]).assign(
                instance=x["metric"].get("instance") or json.dumps(x["metric"])
            )
            for x in series
        ]
        table, names = pd.concat(frames), {x["metric"].get("__name__") or "value" for x in series}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"This reply of Prometheus is empty or cut ({error}). Ask again."
        ) from None
    if len(names) > 1:
        raise InputError(f"It holds the metrics {sorted(names)}. Query one of them.")
    table = pa.Table.from_pandas(table.rename(columns={"value": names.pop()}), preserve_index=False)
    return table, np.arange(len(table)) + 1, {}


NGINX = Known("NGINX's access log", _COMMON, _nginx_log)
PROMETHEUS = Known("a range reply of Prometheus", _MATRIX, _prometheus)
_OF_SLURM = ("arrival", "Submit"), ("start", "Start"), ("end", "End")
FORMATS = (
    Known("HAProxy's httplog", _HAPROXY, partial(_by_line, _HAPROXY, _haproxy)),
    Known("Envoy's access log", _ENVOY, partial(_by_line, _ENVOY, _envoy)),
    NGINX,
    Known("Slurm's sacct", r"\bJobID.*\n-+ [- ]+$", _sacct, _OF_SLURM),
    Known("Slurm's sacct", r"\A.*(\|JobID(Raw)?\b|\bJobID(Raw)?\|)", None, _OF_SLURM),
    PROMETHEUS,
    Known("Grafana's CSV", r'\A(sep=.\n"?(Time|Series)\b|"Time"[,;]")'),
)
