"""From the network's probabilities to candidates: each knot on the finest level that is sure."""

from collections.abc import Iterator

import numpy as np

from cnflow.detector.network import CUBIC_SLOTS, ORDERS, SLOTS, WIDTHS
from cnflow.detector.pyramid import CELL
from cnflow.detector.scan import CLOSED, Rows
from cnflow.options import DetectOptions

# `sample` is the first after the knot; it is known to about a `block`. `orders` are probabilities,
# and `widths` the samples of the transition before and after the knot, by order. The noise
# has at most this `variance`.
CANDIDATE_TYPE = np.dtype(
    [
        ("sample", "i8"),
        ("block", "i8"),
        ("probability", "f8"),
        ("variance", "f8"),
        ("orders", "f8", 4),
        ("widths", "f8", (4, 2)),
    ]
)
LIKELY, POSSIBLE = 0.55, 0.15  # probabilities; the fit may promote a possible candidate
SAME_KNOT = 2.5  # blocks


def choose(
    outputs: Iterator[np.ndarray],
    packed: list[Rows],
    samples: int,
    least: float,
    options: DetectOptions,
) -> np.ndarray:
    """The candidates of `least` probability, from the network's `outputs`, coarsest first."""
    ordinary: list[np.ndarray] = []
    cubic: list[np.ndarray] = []
    for k, output in zip(reversed(range(len(packed))), outputs, strict=True):
        ordinary.insert(0, peaks(output, packed[k], 1 << k, least, False))
        if 3 in options.order:
            cubic.insert(0, peaks(output, packed[k], 1 << k, least, True))
    chosen, edge = np.zeros(0, CANDIDATE_TYPE), options.min_support
    for needed in (LIKELY, least):  # the less likely ones only fill the room between the others
        for found in ordinary + cubic:
            inside = (found["sample"] >= edge) & (found["sample"] <= samples - edge)
            if (wanted := inside & (found["probability"] > needed)).any():
                chosen = joined(chosen, found[wanted])
    while len(close := np.flatnonzero(np.diff(chosen["sample"]) < options.min_support - 1)):
        probability = chosen["probability"]
        chosen = np.delete(chosen, close + (probability[close] >= probability[close + 1]))
    return chosen


def peaks(outputs: np.ndarray, rows: Rows, block: int, least: float, cubic: bool) -> np.ndarray:
    """A level's places at which three neighbouring slots hold a knot with `least` probability."""
    p = 1 / (1 + np.exp(-outputs[:, CUBIC_SLOTS if cubic else SLOTS].ravel().clip(-60)))
    p *= np.repeat(rows.cells != CLOSED, CELL)
    mass = np.convolve(p, np.ones(3, np.float32), "same")
    at = summits(mass + np.float32(0.3) * p, np.flatnonzero(mass > least))
    found, row = np.zeros(len(at), CANDIDATE_TYPE), at // CELL
    slot = CELL * rows.cells[row] + at % CELL + (p[at + 1] - p[at - 1]) / mass[at]
    found["sample"], found["block"], found["probability"] = np.rint(slot * block), block, mass[at]
    found["variance"] = np.inf
    if cubic:
        found["orders"][:, 3] = 1
    else:
        odds = np.exp(outputs[row, ORDERS] - outputs[row, ORDERS].max(1, keepdims=True))
        found["orders"][:, :3] = odds / odds.sum(1, keepdims=True)
        widths = np.expm1(outputs[row, WIDTHS].clip(0, 8)) * block
        found["widths"][:, :3] = widths.reshape(-1, 3, 2)
    return found


def summits(merit: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Those of `slots` whose merit is the highest within two on each side."""
    return slots[merit[slots[:, None] + np.arange(-2, 3)].argmax(1) == 2]


def is_new(chosen: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Which of `found` are not one of `chosen`, seen on another level."""
    at = np.concatenate([[-np.inf], chosen["sample"], [np.inf]])
    blocks = np.concatenate([[0], chosen["block"], [0]])
    after, new = np.searchsorted(at, found["sample"]), np.ones(len(found), bool)
    for other in (after - 1, after):
        reach = SAME_KNOT * np.maximum(found["block"], blocks[other])
        new &= np.abs(at[other] - found["sample"]) > reach
    return new


def joined(chosen: np.ndarray, found: np.ndarray) -> np.ndarray:
    """`chosen` and the new ones of `found`, in order of time."""
    new = found[is_new(chosen, found)]
    if not len(new):
        return chosen
    return np.insert(chosen, np.searchsorted(chosen["sample"], new["sample"]), new)
