"""Numbers as they stand in cells: with decimal commas, thousands separators or percent signs."""

import math
import re
import unicodedata

from mfjax.core.errors import InputError

DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*(?P<rest>[.,]\d+)?"
)


class Number(str):
    """The text of a workbook's cell that holds a number, which therefore has only one reading."""


def cleaned(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return cell.strip().lower().removeprefix("'")


def is_ambiguous(cell: str) -> bool:
    """Whether its one point or comma may be for decimals or for thousands."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell))


def certain_mark(cell: str) -> str:
    """The decimal mark of a number that can be read only one way; or nothing."""
    cell = cleaned(cell).rstrip("% ")
    certain = (grouped["rest"] or "") if (grouped := _GROUPED.fullmatch(cell)) else cell
    marks = {*certain} & {".", ","}
    return marks.pop() if len(marks) == 1 and re.fullmatch(r"[^.,]*[.,]\d*\D*\d*", certain) else ""


def decimal_mark(cells: list[str], delimiter: str | None) -> str | None:
    """The file's decimal mark, from the numbers that can be read only one way."""
    marks = {*filter(None, map(certain_mark, {*cells}))}
    if not marks:
        # Semicolons go with decimal commas, but also stand in files that have none.
        return {";": ",", None: None}.get(delimiter, ".")
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, mark: str | None, where: str) -> float:
    if isinstance(cell, Number):
        return float(cell)
    text = cleaned(cell)
    text, divisor = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    if grouped := _GROUPED.fullmatch(text):
        group = grouped["group"]
        if group not in ".," or text.count(group) > 1 or grouped["rest"]:
            text = text if (grouped["rest"] or " ")[0] == group != " " else text.replace(group, "")
        elif group != mark:
            raise InputError(
                f"{where}: {cell!r} is ambiguous, as {group!r} may mark decimals or thousands. "
                "Write it without a thousands separator, and use one decimal mark throughout."
            )
    if not DECIMAL.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        cause = f"{cell!r} is not a number" if cell else "the cell is empty"
        raise InputError(f"{where}: {cause}. Enter a number, such as 4.5.")
    return value / divisor
