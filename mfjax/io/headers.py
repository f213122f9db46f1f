"""Recognising parameters in column headings as people write them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from mfjax.core.declarations import PARAMETERS
from mfjax.core.errors import InputError

# How alike a heading and a parameter must be, from 0 to 1, to suspect a misspelling. The lower
# takes "lamda" for lambda, and still lets "repair cost" pass.
_NEAR, _NEAR_ABOVE_NUMBERS = 0.85, 0.74


def parameter_named(heading: str, known: Iterable[str]) -> str | None:
    """The parameter that a heading means, whatever its case, spacing or symbol."""
    spellings = _spellings(known)
    # "Arrival rate (λ)" says it twice. A unit in brackets is not ignored: it may need converting.
    parts = [plain_word(part) for part in re.split(r"[(\[]", heading) if plain_word(part)]
    meanings = {spellings.get(part) for part in parts}
    return meanings.pop() if len(meanings) == 1 else None


def check_not_misspelt(heading: str, known: Iterable[str], numeric: bool = False) -> None:
    """Refuse a heading that is no parameter but looks like one; more readily above numbers."""
    plain, spellings = plain_word(heading), _spellings(known)
    near = difflib.get_close_matches(
        plain, spellings, n=1, cutoff=_NEAR_ABOVE_NUMBERS if numeric else _NEAR
    )
    if numeric and not near:
        first_word = plain_word(re.split(r"[(\[]", heading)[0])
        near = [
            spelling
            for spelling in spellings
            if spelling == first_word
            or (len(plain) > 3 and spelling.startswith(plain))
            or (len(spelling) > 3 and plain.startswith(spelling))
            or (len(plain) <= len(spelling) == 2 and plain[:1] == spelling[0] == "d")
            or (len(plain) > 2 and sorted(plain) == sorted(spelling))
            or plain.replace("f", "ph") == spelling
        ]
    if near:
        name = spellings[near[0]]
        raise InputError(
            f"The column {heading!r} looks like the parameter {name!r}. Call it {name} if it is "
            "that, or something quite different if it should only pass through."
        )


def _spellings(known: Iterable[str]) -> dict[str, str]:
    aliases = {name: declaration.aliases for name, declaration in PARAMETERS.items()}
    return {plain_word(x): name for name in known for x in (name, *aliases.get(name, ()))}


def plain_word(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))
