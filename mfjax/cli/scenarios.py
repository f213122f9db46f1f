"""The scenarios of `mfjax optimize`: from a table, from a loss of servers, or from a fit."""

import fractions
import math
from pathlib import Path
from typing import Any

import numpy as np

from mfjax import units
from mfjax.cli.options import ModelFlags
from mfjax.declarations import CLUSTER, parameters_of, with_units
from mfjax.errors import InputError, warn_of_accuracy
from mfjax.files.fits import StoredFit
from mfjax.files.tables import read_sheet
from mfjax.models.scenario import Scenario


def scenarios_of(
    model: Any, flags: ModelFlags, table: Path | None, survive: str | None, fit: StoredFit | None
) -> list[Scenario] | None:
    """With a `fit` they are its draws, each with any loss. Otherwise the model is among them."""
    loss = None if survive is None else _loss(model, survive)
    if fit is None:
        others = [*(_rows(model, table, flags) if table else ()), *filter(None, [loss])]
        return [Scenario("as given"), *others] if others else None
    if table:
        raise InputError(
            "--confidence does not go with --scenarios. Give the hardest of those by flags."
        )
    draws = fit.scenarios()
    if loss is None:
        return draws
    return [
        Scenario(f"{x.name}, {loss.name}", factors={**x.factors, **loss.factors}) for x in draws
    ]


def notes_on_loss(model: Any, survive: str) -> tuple[str, ...]:
    servers = float(np.max(model.parameters["servers"]))
    left = servers * _loss(model, survive).factors["servers"]
    if abs(left - round(left)) < 1e-6:
        return ()
    note = (
        f"Without {survive} of {servers:g} servers, {left:.5g} are taken to be left. If the "
        f"largest zone leaves only {math.floor(left)}, confirm that with `mfjax solve`."
    )
    warn_of_accuracy(note)
    return (note,)


def _loss(model: Any, text: str) -> Scenario:
    try:
        share = units.as_share("survive", text) if "%" in text else float(fractions.Fraction(text))
    except (ValueError, ZeroDivisionError):
        share = 0
    if not 0 < share < 1:
        raise InputError(f"--survive {text} is not valid: give a share of the servers, as 1/3.")
    if "servers" not in model.parameters:
        raise InputError("--survive needs a cluster. Add --traffic, or --mtbf and --mttr.")
    return Scenario(f"loss of {text} of the servers", factors={"servers": 1 - share})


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
