"""The rows of one tag of a long table, or all rows of a wide one, as they are collected."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.units import factor_between, tidy_units
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.tracks import Column

# Beside the table's own columns: a tag's values, and its words such as Open and Closed as 1 and 0.
OWN, STATES = -1, -2
_MOSTLY = 4  # times as many known states as other words


@dataclass
class Series:
    name: str
    reading: Reading
    units: str = ""
    words: int = 0
    numbers: Counter[int] = field(default_factory=Counter)  # counted in long tables only
    times: list[GrowingColumn] = field(default_factory=list)
    values: dict[int, GrowingColumn] = field(default_factory=dict)

    def append(self, times: list[np.ndarray], values: dict[int, np.ndarray]) -> None:
        self.times = self.times or [GrowingColumn(self.reading.spool) for _ in times]
        for column, block in zip(self.times, times, strict=True):
            column.append(block)
        for i, block in values.items():
            if i not in self.values:
                self.values[i] = GrowingColumn(self.reading.spool)
            self.values[i].append(block)

    def in_own_units(self, values: np.ndarray, units: pa.Array, which: np.ndarray) -> np.ndarray:
        """Values that each state `which` of the `units` they have, in the first that is stated."""
        factors = np.ones(len(units))
        relabelled = any(u.startswith(f"{self.name}=") for u in self.reading.options.units or ())
        for i in pc.unique(which).to_pylist():
            self.units = self.units or units[i].as_py()
            if (each := units[i].as_py()) in ("", self.units):
                continue
            if factor := factor_between(tidy_units(each), tidy_units(self.units)):
                factors[i] = factor
            elif tidy_units(each) and not relabelled:
                raise InputError(
                    f"{self.name!r} changes its units from {self.units!r} to {each!r}; export the "
                    "parts separately, or, if only the label differs, give "
                    + how_to_give("units", "CHANNEL=UNITS")
                )
        return values * factors[which]

    def own_values(self) -> Column | None:
        """The tag's numbers or its states, whichever it has; None if it has only other words."""
        if self.numbers[STATES] > max(self.numbers[OWN], _MOSTLY * self.words):
            return self.values[STATES].column()
        wordy = self.words + self.numbers[STATES] and not self.numbers[OWN]
        return None if wordy else self.values[OWN].column()
