"""The shape of a fit that slides along a record, and what its samples are reduced to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Window:
    """The shape of the fit. `support` and `degree` are (left, right)."""

    order: int
    support: tuple[int, int]
    degree: tuple[int, int]

    @property
    def length(self) -> int:
        return sum(self.support)

    @property
    def terms(self) -> int:
        """Coefficients kept for either polynomial; those above its own degree are zero."""
        return max(self.degree) + 1

    @property
    def unknowns(self) -> int:
        return sum(self.degree) + 2 - self.order


class Side(NamedTuple):
    """Samples reduced so that, for any coefficients c, ‖y − Vc‖² = rest + ‖z − factor·c‖²."""

    factor: np.ndarray  # (term, term, point)
    z: np.ndarray  # (term, point)
    rest: np.ndarray  # (point,)
