"""How far a channel's cycle lies from the usual ones, and in which feature most.

Features that move together in usual cycles, as with the load, count as one. What is usual is taken
from the half of the cycles that agree best, so that up to a third may be bad.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cnflow.cycling.features import Feature

ODD = 5.0
_DIRECTIONS = 8
_OWN_VARIANCE = 0.2  # of each feature, which no direction explains
_FEWEST_CYCLES, _MOST_CYCLES = 5, 4000  # to learn from
_PER_DIRECTION, _FEW = 10, 13  # cycles


class Norm(NamedTuple):
    usual: list[float]
    spread: list[float]
    if_missing: list[float]  # the deviation that a missing role counts as: more if that is rare
    centre: list[float]
    directions: list[list[float]]  # each scaled by the root of the share that it is forgiven
    distance: tuple[float, float] = (0.0, 1.0)  # of usual cycles, and its standard deviation


def norm_of(features: list[Feature]) -> Norm | None:
    """None if too few cycles were recorded."""
    table = pd.DataFrame([each.values for each in features]).T.dropna(how="all")
    if len(table) < _FEWEST_CYCLES:
        return None
    table = table[:: 1 + len(table) // _MOST_CYCLES]
    usual = table.median().fillna(0)
    scatter = (table - usual).abs().median().fillna(0) / 0.675
    spread = np.hypot(scatter, [each.resolution for each in features])
    missing = (table.isna().sum() + 0.1) / (len(table) + 0.1)
    if_missing = -2.5 * np.log(missing) * [each.name.endswith(", time") for each in features]
    norm = Norm(usual.tolist(), spread.tolist(), if_missing.tolist(), [0.0] * len(features), [])
    deviations = _deviations(table.to_numpy(), norm)
    for _ in range(4):
        distances = _distances(deviations, norm)
        core = deviations[distances <= np.median(distances)]
        _, sizes, directions = np.linalg.svd(core - core.mean(0), full_matrices=False)
        variances = sizes[: min(_DIRECTIONS, len(core) // _PER_DIRECTION), None] ** 2 / len(core)
        directions = directions[: len(variances)] * np.sqrt(variances / (variances + _OWN_VARIANCE))
        norm = norm._replace(centre=core.mean(0).tolist(), directions=directions.tolist())
    low, middle = np.quantile(_distances(deviations, norm), [0.16, 0.5])
    # Distances have a long upper tail; and even equal cycles may differ by their resolution.
    sd = max(1.3 * (middle - low), 0.6)
    # A dozen cycles may agree by chance. From about twenty on, that no longer matters.
    sd *= np.hypot(1, (_FEW / len(table)) ** 2)
    return norm._replace(distance=(float(middle), float(sd)))


def oddness(features: list[Feature], norm: Norm) -> tuple[np.ndarray, np.ndarray]:
    """Of each cycle, in standard deviations; and the index of its most unusual feature."""
    values = np.array([each.values for each in features]).T
    deviations = _deviations(values, norm)
    scores = (_distances(deviations, norm) - norm.distance[0]) / norm.distance[1]
    return np.where(np.isfinite(values).any(1), scores, np.nan), np.abs(deviations).argmax(1)


def _deviations(values: np.ndarray, norm: Norm) -> np.ndarray:
    """In standard deviations, but damped beyond a few, so that no wild feature rules the rest."""
    away = np.where(np.isnan(values), norm.if_missing, (values - norm.usual) / norm.spread)
    return 2 * np.arcsinh(away / 2)


def _distances(deviations: np.ndarray, norm: Norm) -> np.ndarray:
    """Mahalanobis's, for a covariance of a few directions and an equal rest."""
    away = deviations - norm.centre
    forgiven = away @ np.reshape(norm.directions, (-1, len(norm.centre))).T
    return np.sqrt(((away**2).sum(1) - (forgiven**2).sum(1)).clip(0))
