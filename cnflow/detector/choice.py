"""From the network's probabilities to candidates: each knot on the finest level that is sure."""

from collections.abc import Iterator

import numpy as np

from cnflow.detector.network import CUBIC_SLOTS, ORDERS, SLOTS, WIDTHS
from cnflow.detector.pyramid import CELL
from cnflow.detector.scan import CLOSED, Rows
from cnflow.options import DEFAULT_FALSE_ALARM_RATE, DetectOptions

# `sample` is the first after the knot; it is known to about a `block`. `orders` are probabilities,
# and `widths` the samples of the transition before and after the knot, by order.
CANDIDATE_TYPE = np.dtype(
    [
        ("sample", "i8"),
        ("block", "i8"),
        ("probability", "f8"),
        ("orders", "f8", 4),
        ("widths", "f8", (4, 2)),
    ]
)
LIKELY = 0.55
_LOOSENING = 1.5  # white noise has as many more candidates as the rate allows
_SAME_KNOT = 2.5  # blocks


def choose(
    outputs: Iterator[np.ndarray], packed: list[Rows], samples: int, options: DetectOptions
) -> np.ndarray:
    """The candidates in order of time, from the network's `outputs`, which come coarsest first."""
    # A looser rate lets fainter candidates through, but only between the likely ones.
    least = LIKELY * min(DEFAULT_FALSE_ALARM_RATE / options.false_alarm_rate, 1) ** _LOOSENING
    ordinary: list[np.ndarray] = []
    cubic: list[np.ndarray] = []
    for k, output in zip(reversed(range(len(packed))), outputs, strict=True):
        ordinary.insert(0, peaks(output, packed[k], 1 << k, least, False))
        if 3 in options.order:
            cubic.insert(0, peaks(output, packed[k], 1 << k, least, True))
    chosen, edge = np.zeros(0, CANDIDATE_TYPE), options.min_support
    for needed in sorted({LIKELY, least}, reverse=True):
        for found in ordinary + cubic:
            inside = (found["sample"] >= edge) & (found["sample"] <= samples - edge)
            if (wanted := inside & (found["probability"] > needed)).any():
                chosen = _added(chosen, found[wanted])
    while len(close := np.flatnonzero(np.diff(chosen["sample"]) < options.min_support - 1)):
        probability = chosen["probability"]
        chosen = np.delete(chosen, close + (probability[close] >= probability[close + 1]))
    return chosen


def peaks(outputs: np.ndarray, rows: Rows, block: int, least: float, cubic: bool) -> np.ndarray:
    """A level's places at which three neighbouring slots hold a knot with `least` probability."""
    p = 0.5 + 0.5 * np.tanh(0.5 * outputs[:, CUBIC_SLOTS if cubic else SLOTS].ravel())
    p *= np.repeat(rows.cells != CLOSED, CELL)
    mass = np.convolve(p, np.ones(3, np.float32), "same")
    at = np.flatnonzero(mass > least)
    near = at[:, None] + np.arange(-2, 3)
    at = at[(mass[near] + 0.3 * p[near]).argmax(1) == 2]
    found, row = np.zeros(len(at), CANDIDATE_TYPE), at // CELL
    slot = CELL * rows.cells[row] + at % CELL + (p[at + 1] - p[at - 1]) / mass[at]
    found["sample"], found["block"], found["probability"] = np.rint(slot * block), block, mass[at]
    if cubic:
        found["orders"][:, 3] = 1
    else:
        odds = np.exp(outputs[row, ORDERS] - outputs[row, ORDERS].max(1, keepdims=True))
        found["orders"][:, :3] = odds / odds.sum(1, keepdims=True)
        widths = np.expm1(outputs[row, WIDTHS].clip(0, 8)) * block
        found["widths"][:, :3] = widths.reshape(-1, 3, 2)
    return found


def _added(chosen: np.ndarray, found: np.ndarray) -> np.ndarray:
    """`chosen`, and those of `found` that are not one of them seen on another level."""
    at = np.concatenate([[-np.inf], chosen["sample"], [np.inf]])
    blocks = np.concatenate([[0], chosen["block"], [0]])
    after, new = np.searchsorted(at, found["sample"]), np.ones(len(found), bool)
    for other in (after - 1, after):
        reach = _SAME_KNOT * np.maximum(found["block"], blocks[other])
        new &= np.abs(at[other] - found["sample"]) > reach
    return np.insert(chosen, after[new] - 1, found[new]) if new.any() else chosen
