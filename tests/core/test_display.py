"""What is printed fits a terminal, and loses nothing to that."""

import sys
import time

import numpy as np
import pytest
from rich.cells import cell_len

from mfjax.core import display
from mfjax.core.display import Table, as_text
from mfjax.core.runtime.programs import program


@pytest.mark.parametrize("seed", range(20))
def test_any_table_fits_and_keeps_every_cell(seed):
    random = np.random.default_rng(seed)
    columns, size = random.integers(1, 12), random.choice([1, 8])
    headings = ["名前", *("x" * random.integers(1, 25) for _ in range(columns))]
    values = random.lognormal(0, 20, (4, columns, size)).squeeze(axis=2 if size == 1 else ())
    table = Table(headings, [[f"row_{i}", *row] for i, row in enumerate(values)])
    text = str(table)
    assert max(map(cell_len, text.splitlines())) <= 80
    assert {word for row in table.cells() for cell in row for word in cell.split()} <= {
        *text.split()
    }
    assert all(part.startswith("名前") and "row_3" in part for part in text.split("\n\n"))


def test_columns_that_do_not_fit_go_on_below():
    table = Table(["name", "a" * 40, "b" * 32, "c"], [["first", 1, 2, 3]])
    assert str(table).split("\n\n")[1].splitlines() == [
        f"name   {'b' * 32}  c",
        f"first  {'2':>32}  3",
    ]


def test_a_paragraph_keeps_its_lines_and_their_indents():
    assert as_text(["head\n  " + "word " * 20]).splitlines() == [
        "head",
        " " + " word" * 15,
        " " + " word" * 5,
    ]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(display, "_LONG_WAIT", 0)
    slow_to_trace = program(lambda x: time.sleep(0.3) or 2 * x)
    assert slow_to_trace(1.0) == 2
    *told, cleared = capsys.readouterr().err.rstrip("\r").split("\r")
    assert ["compiling" in line for line in told] == [True] * is_terminal
    assert not cleared.strip()
    assert (slow_to_trace(2.0), capsys.readouterr().err) == (4, "")
