"""What is printed fits a terminal, and loses nothing to that."""

import numpy as np
import pytest
from rich.cells import cell_len

from mfjax.display import Table, as_text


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
