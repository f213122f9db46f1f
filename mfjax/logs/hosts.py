"""The hosts that a cell names: one, a list, or a range."""

import re

from mfjax.core.errors import InputError

_MOST_HOSTS = 10**5  # in a range
_HOST = r"[^\s,\[\]]*(?:\[[\d,-]+\][^\s,\[\]]*)*"
_SPELLINGS = (  # patterns, and how Slurm would write each
    (r"^\[([^\d\]].*|)\]$", r"\1"),  # a list of JSON
    (r"['\"]", ""),
    (r"\{(\d+)\.\.(\d+)\}", r"[\1-\2]"),
    (r"\{([\d,]+)\}", r"[\1]"),
    (r"^([a-z-]+)(\d+) ?(?:-|\.\.|to) ?\1(\d+)$", r"\1[\2-\3]"),
    (r"[;|&+]| and ", ","),
    (r"\b([a-z-]+)\d\w*(?:/\1\d\w*)+", lambda alike: alike[0].replace("/", ",")),
)


def hosts_in(cell: str) -> list[str]:
    """As "n[01-04,7]" or "a, b". Spaces part only names with numbers, so "web server" is one."""
    if (cell := cell.casefold()).isalnum() and cell not in ("nan", "null"):
        return [cell]
    if re.fullmatch(r"|-|n/a|nan|null|#[\w/]+[!?]|#n/?[av]", cell):
        return []
    for pattern, replacement in _SPELLINGS:
        cell = re.sub(pattern, replacement, cell)  # type: ignore[call-overload]
    names = [name for name in re.findall(_HOST, cell) if name]
    is_list = re.fullmatch(rf"{_HOST}(\s*,\s*{_HOST})*", cell)
    if not (is_list or all(re.search(r"[a-z].*\d|\d\.\d", name) for name in names)):
        return [cell]
    return [host for name in names for host in _expanded(name)]


def _expanded(name: str) -> list[str]:
    if not (found := re.search(r"\[(\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*)\]", name)):
        return [name]
    hosts, tails = [], _expanded(name[found.end() :])
    for first, last in ((x.split("-")[0], x.split("-")[-1]) for x in found[1].split(",")):
        if not 0 <= (int(last) - int(first)) * len(tails) <= _MOST_HOSTS:
            raise InputError(f"{name!r} is no range of up to {_MOST_HOSTS:,} hosts. Mend it.")
        numbers = (f"{i:0{len(first)}}" for i in range(int(first), int(last) + 1))
        hosts += [name[: found.start()] + number + tail for number in numbers for tail in tails]
    return hosts
