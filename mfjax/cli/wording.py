"""The library's messages in the words of the command line."""

import re

from mfjax.cli.options import CLUSTER_PARAMETERS, OPTIONAL_PARAMETERS, PARAMETERS, flag_of

_OPTIONS = """
    as_printed device dtype headroom horizon levels max_events max_nodes max_steps measures method
    precision replications servers starts terms warmup
    columns duration_unit events incidents jobs period time_unit window
""".split()  # noqa: SIM905
_FLAGS = {name: flag_of(name) for name in _OPTIONS} | {
    "key": "--seed",
    "store": "--output",
}
_COMMANDS = {"equilibrium": "solve", "simulate": "simulate", "sweep": "sweep"}

_NAMES = "|".join(_FLAGS)
_QUOTED_OPTION = re.compile(rf"`({_NAMES})(?:=([^`]*))?`")
_BARE_OPTION = re.compile(rf"(?<![\w'/.-])({_NAMES})=(?:'(\w*)'|([^\s,:\[]*))")
_FIELDS = (
    *PARAMETERS,
    *OPTIONAL_PARAMETERS,
    *CLUSTER_PARAMETERS,
    "buffer",
    "service_shape",
    "repair_shape",
)
_PARAMETER = re.compile(rf"({'|'.join(_FIELDS)})=\S+(?= )")
_MAPPING, _PAIR = re.compile(r"`(columns|events)=\{([^`]*)\}`"), re.compile(r"'(\w+)': '(\w+)',?")
_SPELLINGS = {
    "`day_first=True` or `day_first=False`": "--day-first or --month-first",
    "repair=mf.OwnRepairman() or mf.Technicians(crew_share)": "--repair own or technicians",
    "`day_first=True`": "--day-first",
    "; None is no limit": "",
    "`Cluster`": "a Cluster: --servers, --traffic, --service-time, --mtbf and --mttr",
}
_PYTHON_ONLY = re.compile(r"`(?:trajectory|times|optimizer|jit|summarise|points=)`")


def for_command_line(message: str) -> str:
    """Spell options as flags and verbs as commands, and leave out advice that has neither."""
    first, *advice = re.split(r"(?<=\.) (?=[A-Z])", message)
    message = " ".join([first, *(part for part in advice if not _PYTHON_ONLY.search(part))])
    message = _MAPPING.sub(lambda x: f"--{x[1]} {_as_words(x[2])}", message)
    for words, spelling in _SPELLINGS.items():
        message = message.replace(words, spelling)
    for pattern in _QUOTED_OPTION, _BARE_OPTION:
        message = pattern.sub(_as_flag, message)
    message = re.sub(f"`({'|'.join(CLUSTER_PARAMETERS)})`", lambda x: flag_of(x[1]), message)
    for verb, command in _COMMANDS.items():
        message = message.replace(f"`{verb}`", f"`mfjax {command}`")
    # Tables, files and --vary go by a parameter's name, so that stays.
    if named := _PARAMETER.match(message):
        return f"{named[0]} ({flag_of(named[1])}){message[named.end() :]}"
    return message


def _as_flag(match: re.Match) -> str:
    name, *values = match.groups("")
    value = "".join(values).strip("'")
    return _FLAGS[name] if value in ("", "True") else f"{_FLAGS[name]} {value}"


def _as_words(mapping: str) -> str:
    return _PAIR.sub(r"\1=\2", mapping)
