"""What a model file keeps of the fit that made it: its report, and its draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfjax.core.display import Table
from mfjax.core.errors import InputError
from mfjax.core.scenario import Scenario
from mfjax.io.cells import naming
from mfjax.io.models import FIT, table_in

DRAWS = 200


class StoredFit(NamedTuple):
    """Each of the `factors` has a row for each draw."""

    report: Sequence[str | Table]
    notes: Sequence[str]
    factors: dict[str, np.ndarray]

    def scenarios(self) -> list[Scenario]:
        draws = zip(*self.factors.values(), strict=True)
        rows = (dict(zip(self.factors, row, strict=True)) for row in draws)
        return [Scenario(f"draw {i + 1}", factors=row) for i, row in enumerate(rows)]

    def as_table(self) -> dict[str, Any]:
        rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
        report = [
            {"text": x} if isinstance(x, str) else {"rows": [[*x.headings], *x.cells()]}
            for x in self.report
        ]
        return {
            "notes": [*self.notes],
            "report": report,
            "factors": {k: rounded(x).tolist() for k, x in self.factors.items()},
        }


def load_fit(path: Path, encoding: str | None = None) -> StoredFit | None:
    with naming(path):
        if (table := table_in(path, encoding).get(FIT)) is None:
            return None
        try:
            factors = {name: np.array(x, float) for name, x in table["factors"].items()}
            report = [
                str(x["text"]) if "text" in x else Table(x["rows"][0], x["rows"][1:])
                for x in table.get("report", ())
            ]
            found = StoredFit(report, [*map(str, table.get("notes", ()))], factors)
            if found.scenarios() and all(((x > 0) & (x < np.inf)).all() for x in factors.values()):
                return found
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            pass
        raise InputError(f"Its [{FIT}] is damaged. Remove that, or fit the logs again.")
