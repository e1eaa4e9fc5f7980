"""The judge: one small network, shared by all levels, that passes up the pyramid and down again.

`training/model.py` is the same network in PyTorch, and makes the weights.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from cnflow.compiled import kernel
from cnflow.detector.pyramid import Level
from cnflow.detector.scan import CLOSED, Rows, features
from cnflow.detector.vectors import WIDTH, add_products, set_row

WEIGHTS = Path(__file__).with_name("weights.npz")
# The outputs of a row: log odds of a knot in each slot, of one of order 3, and of its order;
# then for each order, log(1 + blocks) of its transition before and after it.
SLOTS, CUBIC_SLOTS, ORDERS, WIDTHS = slice(4), slice(4, 8), slice(8, 11), slice(11, 17)
_PIECE = 512  # rows whose features stay in the processor's cache


@cache
def weights() -> dict[str, np.ndarray]:
    """For each layer a matrix whose last row is the bias; and the `version`."""
    with np.load(WEIGHTS, allow_pickle=False) as stored:
        return dict(stored)


def version() -> str:
    return str(weights()["version"])


def judge(
    levels: list[Level], packed: list[Rows], scale: float, told: bool
) -> Iterator[np.ndarray]:
    """The outputs of each level's rows, coarsest first."""
    w, read = weights(), np.zeros((_PIECE, WIDTH), np.float32)
    states: list[np.ndarray] = []
    for level, rows in zip(levels, packed, strict=True):
        state, each = np.zeros((len(rows.cells), WIDTH), np.float32), np.arange(len(rows.cells))
        for start in range(0, len(state), _PIECE):
            own = features(level, rows.cells[start : start + _PIECE], scale, told)
            _apply(w["read"], own, each[: len(own)], read, each, add=False)
            np.maximum(read, 0, out=read)
            _apply(w["digest"], read, each[: len(own)], state[start:], each, add=False)
        if states:
            _apply(w["up"], states[-1], rows.children, state, each, add=True)
        states.append(_mixed(state, rows, "rise"))
    states[-1] += w["down.0"][-1]  # nothing lies above
    for rows in reversed(packed):
        state, each = _mixed(states.pop(), rows, "fall"), np.arange(len(rows.cells))
        for child in range(2 if states else 0):
            _apply(w[f"down.{child}"], state, each, states[-1], rows.children + child, add=True)
        _apply(w["head"], state, each, state, each, add=False)
        yield state


def _apply(
    layer: np.ndarray,
    x: np.ndarray,
    sources: np.ndarray,
    out: np.ndarray,
    targets: np.ndarray,
    add: bool,
) -> None:
    """Give the layer's answer to the rows `sources` of `x` to the rows `targets` of `out`."""
    _products(layer, x, sources, out, targets, add, np.empty((2, WIDTH), np.float32))


def _mixed(state: np.ndarray, rows: Rows, way: str) -> np.ndarray:
    _normalise(state, rows.cells)
    for k in range(2):
        listen, answer = weights()[f"{way}.{k}.listen"], weights()[f"{way}.{k}.answer"]
        _mix(state, rows.cells, listen, answer, np.zeros((4, WIDTH), np.float32))
    return state


@kernel
def _products(
    layer: np.ndarray,
    x: np.ndarray,
    sources: np.ndarray,
    out: np.ndarray,
    targets: np.ndarray,
    add: bool,
    sums: np.ndarray,
) -> None:
    for row in range(0, len(sources), 2):
        set_row(sums, 0, layer, len(layer) - 1, 1.0, False)
        set_row(sums, 1, layer, len(layer) - 1, 1.0, False)
        first, second = sources[row] * x.shape[1], sources[row + 1] * x.shape[1]
        add_products(sums, 0, x, first, second, layer[:-1])
        for k in range(2):
            set_row(out, targets[row + k], sums, k, 1.0, add)


@kernel
def _normalise(state: np.ndarray, cells: np.ndarray) -> None:
    for row in range(0, len(state), 2):  # two sums at once hide each other's latency
        squares = next_squares = np.float32(0)
        for j in range(WIDTH):
            squares += state[row, j] ** 2
            next_squares += state[row + 1, j] ** 2
        for k, each in enumerate((squares, next_squares)):
            gain = (cells[row + k] != CLOSED) * WIDTH**0.5 / (np.sqrt(each) + 1e-3)
            set_row(state, row + k, state, row + k, gain, False)


@kernel
def _mix(
    state: np.ndarray, cells: np.ndarray, listen: np.ndarray, answer: np.ndarray, heard: np.ndarray
) -> None:
    """Let each row hear its neighbours. Two rows change once the next two have heard them."""
    for row in range(1, len(state), 2):
        new = row & 2
        if row + 2 < len(state):
            set_row(heard, new, listen, len(listen) - 1, 1.0, False)
            set_row(heard, new + 1, listen, len(listen) - 1, 1.0, False)
            add_products(heard, new, state, (row - 1) * WIDTH, row * WIDTH, listen[:-1])
            for j in range(WIDTH):
                heard[new, j] = max(heard[new, j], np.float32(0))
                heard[new + 1, j] = max(heard[new + 1, j], np.float32(0))
        if row > 1:
            add_products(state, row - 2, heard, (2 - new) * WIDTH, (3 - new) * WIDTH, answer[:-1])
            for done in range(row - 2, row):
                is_open = cells[done] != CLOSED
                set_row(state, done, answer, len(answer) - 1, is_open, is_open)
