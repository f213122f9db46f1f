"""The scenarios of `mfjax optimize`: from a table, from a loss of servers, or from a fit."""

from pathlib import Path
from typing import Any

import mfjax as mf
from mfjax.cli.options import ModelFlags
from mfjax.core import units
from mfjax.core.declarations import CLUSTER, parameters_of, with_units
from mfjax.core.errors import InputError
from mfjax.core.scenario import Scenario
from mfjax.io.fits import StoredFit
from mfjax.io.tables import read_sheet


def scenarios_of(
    model: Any, flags: ModelFlags, table: Path | None, survive: str | None, fit: StoredFit | None
) -> list[Scenario] | None:
    """With a `fit` they are its draws, each with any loss. Otherwise the model is among them."""
    if fit is None:
        others = _rows(model, table, flags) if table else []
        if survive is not None:
            others.append(mf.survive(survive))
        return [Scenario("as given"), *others] if others else None
    if table:
        raise InputError(
            "--confidence does not go with --scenarios. Give the hardest of those by flags."
        )
    draws = fit.scenarios()
    return draws if survive is None else [mf.survive(survive, draw) for draw in draws]


def _rows(model: Any, path: Path, flags: ModelFlags) -> list[Scenario]:
    """The first column that is no parameter names them."""
    is_cluster = "servers" in model.parameters
    known = [*model.parameters, *parameters_of(CLUSTER) * is_cluster]
    values, others = read_sheet(
        path, known, flags.encoding, flags.sheet, with_units=with_units(CLUSTER)
    )
    rows = [
        dict(zip(values, x, strict=True))
        for x in zip(*(x.tolist() for x in values.values()), strict=True)
    ]
    for name, value in rows[0].items():
        if model.dimension_of(name):
            units.check_has_unit(name, value)
    labels = next(iter(others.values()), [""] * len(rows))
    return [
        Scenario(label or ", ".join(f"{k}={x}" for k, x in row.items()), row)
        for label, row in zip(labels, rows, strict=True)
    ]
