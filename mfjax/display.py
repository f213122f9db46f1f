"""How results print, in a terminal and in a notebook."""

import html
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class Table(NamedTuple):
    """Rows of a label and values, under a heading for each column."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 7

    def cells(self) -> list[list[str]]:
        return [[show(value, self.digits) for value in row] for row in self.rows]

    def transposed(self) -> "Table":
        headings, *rows = zip(self.headings, *self.rows, strict=True)
        return Table(headings, rows, self.digits)

    def __str__(self) -> str:
        from rich.cells import cell_len  # rich's own tables take a tenth of a second to load

        rows = [self.headings, *self.cells()]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

        def line(label: str, *values: str) -> str:
            cells = zip((label, *values), widths, strict=True)
            first, *pads = (" " * (width - cell_len(cell)) for cell, width in cells)
            return "  ".join([label + first, *map(operator.add, pads, values)]).rstrip()

        return "\n".join(line(*row) for row in rows)

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.cells())
        return f"<table><thead>{line('th', self.headings)}</thead><tbody>{body}</tbody></table>"


class Printable:
    """A result that prints as sentences and tables."""

    def blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            return "\n\n".join(map(str, self.blocks()))
        except TypeError:  # as a tracer raises when it is asked for its value
            return f"{type(self).__name__}(traced)"

    def _repr_html_(self) -> str:
        return "".join(
            block.html() if isinstance(block, Table) else f"<p>{html.escape(block)}</p>"
            for block in self.blocks()
        )


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """What one entry of an array parameter is called: `repair_rate[3]`."""
    return f"{name}{list(index)}" if index else name


def show(value: Any, digits: int = 7) -> str:
    """A number or an array in a few characters."""
    if isinstance(value, str):
        return value
    array = np.asarray(value, float) + 0.0  # no negative zero
    style: Any = {"float_kind": f"{{:.{digits}g}}".format}
    text = np.array2string(array, separator=", ", threshold=8, formatter=style)
    return " ".join(text.split())


def wants_progress(wanted: bool | None) -> bool:
    return sys.stderr.isatty() if wanted is None else bool(wanted)


@contextmanager
def progress_bar(description: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """A function that shows the share done on standard error; by default, if it is a terminal."""
    if not wants_progress(wanted):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=1)
        yield lambda done: bar.update(task, completed=done)
