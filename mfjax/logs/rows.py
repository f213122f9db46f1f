"""The account of a log's rows: how many were read, and which were merged or left out, and why."""

import dataclasses

import numpy as np

from mfjax.core.errors import InputError, spelt

_ROWS_NAMED = 5
_MOST_FAULTY = 0.1  # of the rows; with more, the file is being misread


@dataclasses.dataclass
class Account:
    """Of the rows of one log.

    Attributes:
        name: That of the file.
        rows: How many it has, apart from its header and empty ones.
        counts: Of the rows that were merged, cut short or left out, by reason.
        examples: The first few of those rows, by reason. The header counts as a row.
        faults: The reasons that are mistakes in the file.
        form: The name of its format, if that is a known one.
        row: What a row is, as "an outage".
    """

    name: str
    rows: int = 0
    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    examples: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    faults: list[str] = dataclasses.field(default_factory=list)
    form: str = ""
    row: str = ""

    def add(self, reason: str, rows: np.ndarray, is_fault: bool = False) -> None:
        if len(rows):
            self.counts[reason] = self.counts.get(reason, 0) + len(rows)
            known = self.examples.get(reason, []) + np.sort(rows)[:_ROWS_NAMED].tolist()
            self.examples[reason] = sorted(known)[:_ROWS_NAMED]
            if is_fault and reason not in self.faults:
                self.faults.append(reason)

    def line(self, reason: str) -> str:
        count, rows = self.counts[reason], self.examples[reason]
        named = ", ".join(f"row {row}" for row in rows) + (", ..." if count > len(rows) else "")
        return f"{count:,} {reason} ({named})"

    def told(self) -> str:
        """The faults, in a sentence; or nothing."""
        lines = "; ".join(map(self.line, self.faults))
        return lines and f"Of {self.rows:,} rows: {lines}."

    def check(self) -> None:
        if sum(self.counts[reason] for reason in self.faults) > _MOST_FAULTY * self.rows:
            raise InputError(
                f"Too many rows cannot be used. {self.told()} Mend or remove them, or name other "
                f"{spelt('columns')}."
            )
