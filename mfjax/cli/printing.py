"""What the commands print: the answer in words, the model, and the tables of a result."""

import math
import re
import textwrap
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax

from mfjax.core.declarations import PERCENTILE
from mfjax.core.display import WIDTH, Table, as_text, show
from mfjax.core.result import with_unit

_GENERATOR = re.compile(r"generator=\(\(.*?\)\)")  # of a phase-type law
_NOTABLE = 1e-5  # a share of the jobs or of the time; a smaller one is left to the table


def print_blocks(*blocks: str | Table) -> None:
    print(as_text(blocks))


def without_remarks(result: Any) -> list[str | Table]:
    """Those go to standard error, in the words of the command line."""
    return result.blocks()[len(result.status.remarks()) :]


def model_lines(model: Any) -> str:
    """As it would be typed in Python, with lines that end after a comma."""
    text = " ".join(repr(model).split())
    text = _GENERATOR.sub(lambda x: x[0] if len(x[0]) < WIDTH else "generator=...", text)
    unbroken = re.sub(r"(?<!,) ", "\0", text)
    lines = textwrap.fill(unbroken, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return lines.replace("\0", " ")


def in_words(model: Any, measures: Mapping[str, Any]) -> str:
    """A sentence each on the jobs, their waits and the servers, as far as `measures` tell."""
    measures = jax.device_get(OrderedDict(measures))  # or each comparison would compile

    def time(name: str) -> str:
        value = with_unit(model, name, measures[name], 4)
        return value if isinstance(value, str) else f"{value:.4g} units of time"

    def told(clauses: Mapping[str, str], form: Any) -> list[str]:
        return [words.format(form(name)) for name, words in clauses.items() if name in measures]

    def share(name: str) -> str:
        return _percent(float(measures[name]))

    jobs = told({"mean_response_time": "a job takes {} on average"}, time)
    percentiles = [x for x in measures if PERCENTILE.fullmatch(x)]
    for name in [x for x in percentiles if x[0] in "pP"][-1:]:
        is_finite = math.isfinite(measures[name])
        within = f"{name[1:]}% of the jobs finish within {time(name)}"
        jobs.append(within if is_finite else f"overload makes {name} infinite")
    waits = told({"wait_probability": "{} of the jobs wait for a slot"}, share)
    waits += told({"mean_wait": "the mean wait is {}"}, time)
    for name in [x for x in percentiles if x[0] in "wW" and 0 < measures[x] < math.inf][-1:]:
        waits.append(f"{name[6:]}% start within {time(name)}")
    if measures.get("loss_probability", 0) >= _NOTABLE:
        jobs.append(f"{share('loss_probability')} of the jobs are lost")
    servers = told({"availability": "on average {} of the servers work"}, share)
    if "utilisation" in measures and "mean_wait" in measures:
        servers.append(f"{share('utilisation')} of their slots are busy")
    servers += told({"mean_queue": "a server holds {} jobs"}, lambda x: show(measures[x], 3))
    if measures.get("overload_probability", 0) >= _NOTABLE:
        servers.append(f"too few work for {share('overload_probability')} of the time")
    clients = told({"failure_probability": "{} of the requests fail"}, share)
    if "time_to_collapse" in measures:
        is_finite = math.isfinite(measures["time_to_collapse"])
        soon = f"a collapse is expected after {time('time_to_collapse')}"
        clients.append(soon if is_finite else "no collapse is expected that would sustain itself")
    first, value = next(iter(measures.items()))
    sentences = [*filter(None, (jobs, waits, servers, clients))] or [
        [f"the value of {first} is {show(value, 4)}"]
    ]
    return " ".join(map(_sentence, sentences))


def _percent(share: float) -> str:
    """With digits enough to count its nines."""
    nines = math.floor(-math.log10(1 - share)) if 0 < share < 1 else 0
    return f"{100 * share:.{max(3, nines + 2)}g}%"


def _sentence(clauses: list[str]) -> str:
    *others, last = clauses
    text = ", ".join([*others, f"and {last}"]) if others else last
    return f"{text[0].upper()}{text[1:]}."
