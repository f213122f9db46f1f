"""How results print, in a terminal and in a notebook."""

import html
import itertools
import sys
import textwrap
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

WIDTH = 80
"""Of all that is printed, in columns."""

_GAP = "  "
_LONG_WAIT = 2  # seconds
_COMPILING = "compiling, which only a first call does"
_bars: list[Any] = []  # that are being shown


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
        """Columns that do not fit go on in another table below, with the labels again."""
        rows = [self.headings, *self.cells()]
        labels, *columns = zip(*rows, strict=True)
        others = sum(max(map(_width, column)) + len(_GAP) for column in columns)
        first = _Column.of(labels, max(WIDTH // 2, WIDTH - others))
        groups = [[first]]
        for column in (_Column.of(x, WIDTH - first.width - len(_GAP)) for x in columns):
            if sum(x.width + len(_GAP) for x in groups[-1]) + column.width > WIDTH:
                groups.append([first])
            groups[-1].append(column)
        return "\n\n".join(map(_side_by_side, groups))

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.cells())
        return f"<table><thead>{line('th', self.headings)}</thead><tbody>{body}</tbody></table>"


class _Column(NamedTuple):
    cells: list[list[str]]  # the lines of each
    width: int

    @classmethod
    def of(cls, texts: Sequence[str], room: int) -> "_Column":
        cells = [[x] if _width(x) <= room else _wrapped(x, room) for x in texts]
        return cls(cells, max(_width(line) for lines in cells for line in lines))


def _side_by_side(columns: list[_Column]) -> str:
    def line(texts: tuple[str, ...]) -> str:
        pads = [" " * (x.width - _width(text)) for x, text in zip(columns, texts, strict=True)]
        values = map(str.__add__, pads[1:], texts[1:])
        return _GAP.join([texts[0] + pads[0], *values]).rstrip()

    rows = zip(*(column.cells for column in columns), strict=True)
    return "\n".join(line(x) for row in rows for x in itertools.zip_longest(*row, fillvalue=""))


def _width(text: str) -> int:
    from rich.cells import cell_len  # rich's own tables take a tenth of a second to load

    return cell_len(text)


def _wrapped(text: str, width: int) -> list[str]:
    indent = text[: len(text) - len(text.lstrip())]
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def as_text(blocks: Sequence[str | Table]) -> str:
    """Paragraphs and tables, for a terminal."""

    def filled(block: str | Table) -> str:
        if isinstance(block, Table):
            return str(block)
        return "\n".join(part for line in block.splitlines() for part in _wrapped(line, WIDTH))

    return "\n\n".join(map(filled, blocks))


class Printable:
    """A result that prints as sentences and tables."""

    def blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            return as_text(self.blocks())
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
    return bool(sys.stderr and sys.stderr.isatty()) if wanted is None else bool(wanted)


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
        _bars.append(bar)
        try:
            yield lambda done: bar.update(task, completed=done)
        finally:
            _bars.remove(bar)


@contextmanager
def compiling() -> Iterator[None]:
    """If this takes long, say why on a terminal, for as long as it does."""
    if not wants_progress(None):
        yield
        return
    with ExitStack() as shown:
        timer = threading.Timer(_LONG_WAIT, lambda: shown.callback(_passing_line(_COMPILING)))
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


def _passing_line(text: str) -> Callable[[], None]:
    """Show it, and return the function that takes it away."""
    if _bars:  # which would draw over a plain line
        task = (bar := _bars[-1]).add_task(text, total=None)
        return partial(bar.remove_task, task)
    write = partial(print, end="\r", file=sys.stderr, flush=True)
    write(line := f"mfjax: {text}")
    return partial(write, " " * len(line))
