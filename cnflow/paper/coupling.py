"""The paper's coupled fit at one point. `profile`, `peaks` and `detect` all call this.

A *side* is the triangular factor of [V y], where V holds the powers of the samples' times from
the point. It stands in for the samples in any polynomial least-squares problem: with R and z for
its columns, ‖y − Vc‖² = ‖z − Rc‖² + the corner element, which is a sum of squares, not its root.
"""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import inner

# A column that loses all but this share of its length to the columns before it depends on them.
_RANK_TOLERANCE = 1e-11


class Coupled(NamedTuple):
    """Room for one fit. The first axis of all but `joint` and `row` is left, right."""

    sides: np.ndarray
    degrees: np.ndarray
    coefficients: np.ndarray  # α and β
    weights: np.ndarray  # of the samples in a difference α_k − β_k, as a polynomial in time
    joint: np.ndarray  # the factor of the constrained problem
    row: np.ndarray

    @classmethod
    def empty(cls, terms: int) -> "Coupled":
        size = 2 * terms + 2
        return cls(
            np.zeros((2, terms + 1, terms + 1)),
            np.zeros(2, np.int64),
            np.zeros((2, terms)),
            np.zeros((2, terms)),
            np.zeros((size, size)),
            np.zeros(size),
        )


@inner
def rotate_in(factor: np.ndarray, row: np.ndarray, terms: int) -> None:
    """Add an equation by Givens rotations. Only `terms` columns and the last are in use."""
    last = len(factor) - 1
    for j in range(terms):
        if row[j] != 0:
            length = np.sqrt(factor[j, j] ** 2 + row[j] ** 2)
            cosine, sine = factor[j, j] / length, row[j] / length
            factor[j, j] = length
            for k in range(j + 1, terms + 1):
                at = k if k < terms else last
                upper, lower = factor[j, at], row[at]
                factor[j, at] = cosine * upper + sine * lower
                row[at] = cosine * lower - sine * upper
    factor[last, last] += row[last] ** 2


@inner
def triangulate(columns: np.ndarray, terms: int, rows: int, factor: np.ndarray) -> None:
    """The factor of whole columns, by modified Gram-Schmidt, which is quicker than rotations.

    `columns[terms]` holds the values, and is left with their residuals.
    """
    last = len(factor) - 1
    for j in range(last + 1):
        for k in range(last + 1):
            factor[j, k] = 0
    for j in range(terms):
        pivot, above = _dot(columns, j, j, rows), 0.0
        for k in range(j):
            above += factor[k, j] ** 2
        if pivot <= _RANK_TOLERANCE**2 * above:
            continue
        factor[j, j] = np.sqrt(pivot)
        for k in range(j + 1, terms + 1):
            share = _dot(columns, j, k, rows) / pivot
            factor[j, k if k < terms else last] = share * factor[j, j]
            for i in range(np.uint64(rows)):
                columns[k, i] -= share * columns[j, i]
    factor[last, last] = _dot(columns, terms, terms, rows)


@inner
def _dot(columns: np.ndarray, j: int, k: int, rows: int) -> float:
    """In two sums, since each addition must wait for the one before."""
    half = np.uint64(rows // 2)
    early, late = 0.0, columns[j, rows - 1] * columns[k, rows - 1] * (rows % 2)
    for i in range(half):
        early += columns[j, i] * columns[k, i]
        late += columns[j, half + i] * columns[k, half + i]
    return early + late


@inner
def _column(fit: Coupled, order: int, side: int, power: int) -> int:
    """The null space of the constraints: below the order, both sides have the same unknowns."""
    return power if side == 0 or power < order else fit.degrees[0] + 1 + power - order


@inner
def _solve(fit: Coupled, order: int, polynomials: np.ndarray) -> None:
    """Back-substitute `fit.row`, and hand the unknowns to the two sides."""
    joint, row, unknowns = fit.joint, fit.row, fit.degrees[0] + fit.degrees[1] + 2 - order
    for j in range(unknowns - 1, -1, -1):
        for k in range(j + 1, unknowns):
            row[j] -= joint[j, k] * row[k]
        row[j] /= joint[j, j]
    for side in range(2):
        for k in range(polynomials.shape[1]):
            own = k <= fit.degrees[side]
            polynomials[side, k] = row[_column(fit, order, side, k)] if own else 0.0


@inner
def couple(fit: Coupled, order: int) -> None:
    """Fit both sides with α_k = β_k below `order`; NaN if the samples do not determine that."""
    joint, row, last = fit.joint, fit.row, len(fit.row) - 1
    unknowns = fit.degrees[0] + fit.degrees[1] + 2 - order
    for j in range(unknowns):
        for k in range(last + 1):
            joint[j, k] = 0
    for side in range(2):
        for j in range(fit.degrees[side] + 1):
            for k in range(last):
                row[k] = 0
            for k in range(j, fit.degrees[side] + 1):
                row[_column(fit, order, side, k)] = fit.sides[side, j, k]
            row[last] = fit.sides[side, j, -1]
            rotate_in(joint, row, unknowns)
    for k in range(unknowns):
        above = 0.0
        for j in range(k):
            above += joint[j, k] ** 2
        if not joint[k, k] ** 2 > _RANK_TOLERANCE**2 * above:
            joint[k, k] = np.nan
        row[k] = joint[k, last]
    _solve(fit, order, fit.coefficients)


@inner
def weigh(fit: Coupled, order: int, power: int) -> tuple[float, float]:
    """After `couple`: set the weights of α − β at `power`, and sum their squares on each side.

    Each sum times its side's noise variance adds up to the variance of that difference.
    """
    joint, row = fit.joint, fit.row
    for k in range(len(row)):
        row[k] = 0
    for side in range(2):
        if power <= fit.degrees[side]:
            row[_column(fit, order, side, power)] += 1 - 2 * side
    for k in range(fit.degrees[0] + fit.degrees[1] + 2 - order):
        for j in range(k):
            row[k] -= joint[j, k] * row[j]
        row[k] /= joint[k, k]
    _solve(fit, order, fit.weights)
    left = right = 0.0
    for j in range(fit.weights.shape[1]):
        left += _times_row(fit.sides[0], j, fit.weights[0]) ** 2
        right += _times_row(fit.sides[1], j, fit.weights[1]) ** 2
    return left, right


@inner
def errors(fit: Coupled) -> tuple[float, float, float]:
    """After `couple`: the paper's approximation, combined and extrapolation errors."""
    approximation = extrapolation = fit.sides[0, -1, -1] + fit.sides[1, -1, -1]
    combined = 0.0
    for side in range(2):
        factor = fit.sides[side]
        for j in range(len(factor) - 1):
            own = _times_row(factor, j, fit.coefficients[side])
            other = _times_row(factor, j, fit.coefficients[1 - side])
            approximation += (factor[j, -1] - own) ** 2
            extrapolation += (factor[j, -1] - other) ** 2
            combined += (own - other) ** 2
    return approximation, combined, extrapolation


@inner
def _times_row(factor: np.ndarray, j: int, polynomial: np.ndarray) -> float:
    total = 0.0
    for k in range(j, len(polynomial)):
        total += factor[j, k] * polynomial[k]
    return total
