"""The best spline through a record that is all but smooth, against its rivals on the whole record.

In such a record the network has little to go by, and proposes too few knots or too many. The search
adds, moves and removes knots between about a hundred blocks, always by the best single move.
"""

from typing import NamedTuple

import numpy as np

from cnflow.detector import choice, parts, rivals
from cnflow.detector.prepared import Channel

_MOST_BLOCKS, _CLOSEST = 128, 3  # of the record; between two knots
_MOST_KNOTS, _MOVES_EACH = 12, 5  # a spline may grow to twice its start, and so many knots
_WORTH = 12.0  # what a knot must gain in the search, since its place is the best of many
_PRICE = 8.0  # of a knot, in the choice among splines
_EXPECTED = 15.0  # in favour of curvature, where nothing else is asked for
_SEARCHED = 2.0  # for a walk, against each knot: the search has tried more than the network does
_SUPPORT = 1.25  # against a smooth curve, for each knot that the network is sure of
_NEARLY_SMOOTH = 3.0  # times the noise's variance


class _Spline(NamedTuple):
    misfit: float
    degree: int
    columns: list[int]  # order times slots, plus slot


class _Problem(NamedTuple):
    y: np.ndarray
    polynomials: np.ndarray  # orthonormal columns
    powers: np.ndarray  # a column for each order and slot
    slots: int
    closest: int


def search(channel: Channel, start: np.ndarray, proposed: np.ndarray) -> np.ndarray | None:
    """The record's candidates; or None if this is for others to judge. `start` is a first guess."""
    block = next((v.block for v in channel.levels if len(v.means) <= _MOST_BLOCKS), 0)
    sides = np.minimum(start["support_left"], start["support_right"])
    if not block or len(start) > _MOST_KNOTS or (sides < min(_CLOSEST, block // 8) * block).any():
        return None
    whole, borders = parts.whole_record(channel, block)
    count = whole.counts.shape[1]
    polynomials = rivals.polynomials(whole, max(count // 3, 3))
    smooth = whole.misfits(polynomials)[0]
    if not smooth[0, -1] < _NEARLY_SMOOTH * count or smooth[0, 0] - smooth[0, -1] < _WORTH:
        return None

    edge = -(-channel.options.min_support // block)
    slots = np.arange(edge, count - edge + 1)
    if len(slots) <= max(edge, _CLOSEST):
        return None
    beyond = whole.times[0, ..., None] - borders[slots - 1]
    powers = np.hstack([((beyond > 0) * beyond**order).mean(0) for order in range(3)])
    y, basis = whole.values[0] * block**0.5, np.linalg.qr(polynomials[0].T)[0]
    problem = _Problem(y, basis, powers, len(slots), max(edge, _CLOSEST))
    at = np.searchsorted(slots, np.rint(start["sample"] / block)).clip(max=len(slots) - 1)
    guess = np.unique(at + len(slots) * start["order"].clip(max=2)).tolist()
    expected = min(channel.options.order) >= 2
    spline = _best(problem, guess, expected)

    order, at = np.divmod(np.array(spline.columns, int), len(slots))
    found = np.zeros(len(at), choice.CANDIDATE_TYPE)
    found["sample"], found["block"], found["variance"] = slots[at] * block, block, np.inf
    found["probability"], found["orders"] = 1, np.eye(4)[order]
    parameters = np.array([spline.degree + 1 + 2 * len(at)])
    own = rivals.costs(whole, np.array([[spline.misfit]]), parameters)[0, 0]
    rival = rivals.walk(whole, len(at))[0][0] - _SEARCHED * len(at)
    if not (expected and (order == 2).all()):
        reach = choice.SAME_KNOT * np.maximum(proposed["block"], block)
        near = np.abs(found["sample"][:, None] - proposed["sample"]) <= reach
        support = (near * proposed["probability"].clip(max=1)).max(1, initial=0).sum()
        lead = rivals.BEND * (order == 2).any() - _SUPPORT * support
        rival = min(rival, rivals.curve(whole, smooth)[0] - lead)
    return found[np.argsort(at)] if len(at) and own < rival else None


def _best(problem: _Problem, guess: list[int], expected: bool) -> _Spline:
    """Of a spline of each order, and that which grows out of the `guess`."""
    each, splines = np.arange(problem.powers.shape[1]) // problem.slots, []
    for order in range(3 if len(guess) <= 5 else 0):
        splines.append(_descend(problem, order, each == order, _best_pair(problem, order)))
    if guess:
        splines.append(_descend(problem, each[guess].max(), each <= each[guess].max(), guess))

    def cost(spline: _Spline) -> float:
        prices = _PRICE * len(spline.columns) + rivals.PRICE * spline.degree
        favoured = expected and set(each[spline.columns]) == {2}
        return spline.misfit + prices - _EXPECTED * favoured + 1e9 * (not spline.columns)

    return min(splines, key=cost)


def _off(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The unit vectors of what the orthonormal `basis` leaves of `columns`."""
    rest = columns - basis @ (basis.T @ columns)
    return rest / (np.linalg.norm(rest, axis=0) + 1e-9 * np.linalg.norm(columns, axis=0) + 1e-300)


def _best_pair(problem: _Problem, order: int) -> list[int]:
    """The two columns that explain most. One by one, the first would settle between two knots."""
    each, first = np.arange(problem.slots), order * problem.slots
    rest = _off(problem.polynomials[:, : order + 1], problem.powers[:, first + each])
    z, alike = problem.y @ rest, rest.T @ rest
    gains = z[:, None] ** 2 + (z - alike * z[:, None]) ** 2 / (1 + 1e-12 - alike**2)
    gains[np.abs(each - each[:, None]) < problem.closest] = 0
    return sorted({first + int(k) for k in np.unravel_index(gains.argmax(), gains.shape)})


def _descend(problem: _Problem, degree: int, allowed: np.ndarray, start: list[int]) -> _Spline:
    """From `start` to where no single move lowers the cost."""
    columns, chosen = np.flatnonzero(allowed), list(start)
    y, powers, slots = problem.y, problem.powers[:, columns], columns % problem.slots
    lengths = (powers**2).sum(0)
    most = min(2 * len(start) + 1, _MOST_KNOTS)
    for _ in range(_MOVES_EACH * most):
        design = np.column_stack([problem.polynomials[:, : degree + 1], problem.powers[:, chosen]])
        q, r = np.linalg.qr(design)
        inside, fitted = q.T @ powers, q.T @ y
        rest = y - q @ fitted
        spline = _Spline(rest @ rest, degree, list(chosen))
        # Giving up a knot frees the direction that no other column has. The last row gives up none.
        own = np.linalg.inv(r + 1e-14 * np.eye(len(r)))[degree + 1 :]
        own = np.vstack([own / np.linalg.norm(own, axis=1, keepdims=True), np.zeros(len(r))])
        lost, shared = (own @ fitted)[:, None], own @ inside
        new = lengths - (inside**2).sum(0) + shared**2 + 1e-12 * lengths
        gains = (rest @ powers + lost * shared) ** 2 / new - lost**2
        gains[-1] -= _WORTH if len(chosen) < most else np.inf
        crowded = np.abs(slots - np.array(chosen, int)[:, None] % problem.slots) < problem.closest
        gains[crowded.sum(0) > np.vstack([crowded, 0 * slots])] = -np.inf
        gains = np.column_stack([gains, np.append(_WORTH - lost[:-1] ** 2, 0)])  # or take no other
        old, best = np.unravel_index(gains.argmax(), gains.shape)
        if gains[old, best] < 0.1:
            break
        chosen[old : old + 1] = columns[best : best + 1].tolist()
    return spline
