"""Which cycles follow one recipe. Wear moves a cycle by small steps, and a recipe by a leap.

So cycles are clustered by density (DBSCAN), which keeps any gradual change in one cluster. A sudden
fault is a leap too, and must stay with its recipe to be seen. Two clusters are therefore different
recipes only if the machine goes to and fro between them, or if they have nothing in common.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from cnflow.cycling.alignment import LONGEST
from cnflow.cycling.curve import Curve

FEWEST_OF_A_RECIPE, MOST_RECIPES = 8, 12
_FRAMES, _POINTS, _EXAMPLES = 128, 32, 16
_AT_REST = 0.15  # of a cycle's height
_NEIGHBOURS = 3  # within a step, of a cycle that is no stray
_STEPS, _LEAST_STEP, _MOST_STEP = (
    2.5,
    0.05,
    0.5,
)  # in usual distances between cycles; and its limits
_IN_BATCHES, _COMMON = 0.7, 0.2  # shares of a cluster that follow their like, and of all cycles
_UNLIKE = (0.2, 0.15, 0.06)  # relative differences of length, of travel and of shape


class Sorter(NamedTuple):
    """Each cycle belongs to the recipe of the example that it is nearest to."""

    channel: str
    span: float  # the scale of time on which signatures are taken
    examples: list[list[list[float]]]  # signatures, of each recipe

    def recipes(self, found: np.ndarray) -> np.ndarray:
        """Of these signatures, counted from 0."""
        return np.argmin([_distances(found, np.array(e)).min(1) for e in self.examples], 0)

    def extended(self, found: np.ndarray, numbers: np.ndarray) -> "Sorter":
        """With the recipes that are new in these signatures, of the cycles that have `numbers`."""
        known = [np.array(each) for each in self.examples]
        recipes: list[np.ndarray] = [np.zeros(0, int)] * len(known)
        clusters = _clusters(found, numbers)
        opening = min((rows[0] for rows in clusters), default=0)
        for rows in clusters:
            others = [found[own] if len(own) else known[i] for i, own in enumerate(recipes)]
            for i in np.argsort([_distances(found[rows], each).min() for each in others]):
                # Wear may have led far from the examples before these cycles begin.
                worn = i < len(known) and rows[0] == opening
                if worn or not (_alternate(rows, recipes[i]) or _unlike(found[rows], others[i])):
                    recipes[i] = np.union1d(recipes[i], rows)
                    break
            else:
                recipes.append(rows)
        new = sorted(recipes[len(known) :], key=len, reverse=True)
        if not recipes:
            new = [np.arange(len(found))]
        examples = [
            found[rows[np.linspace(0, len(rows) - 1, _EXAMPLES, dtype=int)]] for rows in new
        ]
        return self._replace(
            examples=[*self.examples, *(e.tolist() for e in examples)][:MOST_RECIPES]
        )


def signatures(curve: Curve, starts: np.ndarray, ends: np.ndarray, span: float) -> np.ndarray:
    """For each cycle the logarithm of its work's length, and then that work's height above rest.

    The pause has no part in it, since a machine may wait for any time in any recipe.
    """
    lengths = np.clip(ends - starts, curve.step, LONGEST * span)[:, None]
    before = starts[:, None] - np.minimum(lengths, span) * np.linspace(0, 0.08, 4)
    rest = np.median(curve.means(before[:, ::-1]), 1, keepdims=True)
    edges = lengths * np.linspace(0, 1, _FRAMES + 1)
    away = np.abs(curve.means(starts[:, None] + edges) - rest)
    work = (away - _AT_REST * away.max(1, keepdims=True)).clip(0) + 1e-300
    times = (edges[:, 1:] + edges[:, :-1]) / 2
    # The work's centre and spread change smoothly with the cycle, as its last instant would not.
    centre = np.average(times, 1, work)
    length = centre + 2 * np.sqrt(np.average((times - centre[:, None]) ** 2, 1, work))
    edges = np.minimum(length[:, None], lengths) * np.linspace(0, 1, _POINTS + 1)
    return np.c_[np.log(length), curve.means(starts[:, None] + edges) - rest]


def _distances(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Relative ones: 0.1 where the work is a tenth longer, or a tenth higher."""
    squares = np.add.outer(*((each[:, 1:] ** 2).sum(1) for each in (some, others))) / 2 + 1e-300
    heights = cdist(some[:, 1:], others[:, 1:], "sqeuclidean") / squares
    return np.sqrt(heights + (some[:, :1] - others[:, 0]) ** 2)


def _clusters(found: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """The rows of each, the largest first. Cycles that come seldom and singly are merely odd."""
    if len(found) < 2 * FEWEST_OF_A_RECIPE:
        return []
    distances = _distances(found, found)
    # To the nearer of the next two cycles, since recipes may take turns.
    usual = np.median(np.minimum(np.diagonal(distances, 1)[:-1], np.diagonal(distances, 2)))
    near = distances < np.clip(_STEPS * usual, _LEAST_STEP, _MOST_STEP)
    core = near.sum(1) > _NEIGHBOURS
    labels = connected_components(near & core & core[:, None], directed=False)[1]
    clusters = []
    for label in np.flatnonzero(np.bincount(labels) >= FEWEST_OF_A_RECIPE):
        own = labels == label
        in_batches = np.mean(np.diff(numbers[own]) == 1) > _IN_BATCHES
        if in_batches or min(half.mean() for half in np.array_split(own, 2)) > _COMMON:
            clusters.append(np.flatnonzero(own))
    return sorted(clusters, key=len, reverse=True)


def _alternate(some: np.ndarray, others: np.ndarray) -> bool:
    """Whether each comes back after the other. To come and go once is a fault that was mended."""
    changes = np.count_nonzero(np.diff(np.isin(np.union1d(some, others), some)))
    return bool(changes >= 3) and len(some) >= 2 * FEWEST_OF_A_RECIPE


def _unlike(some: np.ndarray, others: np.ndarray) -> bool:
    """Whether even their nearest cycles differ in length, in how far they travel, and in shape."""
    distances = _distances(some, others)
    nearest = [some[distances.min(1).argsort()], others[distances.min(0).argsort()]]
    pair = np.array([each[:FEWEST_OF_A_RECIPE].mean(0) for each in nearest])
    lengths, heights = pair[:, 0], pair[:, 1:]
    travels = np.log(np.abs(np.diff(heights, prepend=0, append=0)).sum(1) + 1e-300)
    shapes = heights / (np.abs(heights).sum(1, keepdims=True) + 1e-300)
    differences = [np.ptp(each, 0).sum() for each in (lengths, travels, shapes)]
    return bool(np.greater(differences, _UNLIKE).all())
