"""A set of rows, kept as runs so that its size does not grow with the record."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Runs:
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def where(cls, chosen: np.ndarray, first_row: int) -> "Runs":
        edges = first_row + np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        return cls(edges[::2], edges[1::2])

    @classmethod
    def joined(cls, parts: list["Runs"]) -> tuple["Runs", np.ndarray]:
        """The runs of successive pieces, those that touch made one, and which began a run."""
        starts = np.concatenate([part.starts for part in parts])
        stops = np.concatenate([part.stops for part in parts])
        firsts, lasts = ~np.isin(starts, stops), ~np.isin(stops, starts)
        return cls(starts[firsts], stops[lasts]), firsts

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def number_of(self, start: int, stop: int) -> np.ndarray:
        """For each row from `start` to `stop`, the number of its run, or -1."""
        numbers = np.full(stop - start, -1, np.int32)
        first = np.searchsorted(self.stops, start, side="right")
        for run in range(first, np.searchsorted(self.starts, stop)):
            numbers[max(self.starts[run] - start, 0) : self.stops[run] - start] = run
        return numbers
