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
from cnflow.detector.vectors import WIDTH, add_products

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
    w = weights()
    states: list[np.ndarray] = []
    for level, rows in zip(levels, packed, strict=True):
        state = np.zeros((len(rows.cells), WIDTH), np.float32)
        for start in range(0, len(state), _PIECE):
            piece = slice(start, start + _PIECE)
            read = _each(features(level, rows.cells[piece], scale, told), w["read"])
            np.maximum(read, 0, out=read)
            _add(read, np.arange(0, read.size, WIDTH), w["digest"], state[piece])
        if states:
            _add(states[-1], rows.children * WIDTH, w["up"], state)
        states.append(_mixed(state, rows, "rise"))
    above = np.zeros((2, WIDTH), np.float32)
    for rows in reversed(packed):
        state = states.pop()
        told_down = np.stack([_each(above, w["down.0"]), _each(above, w["down.1"])], 1)
        state += told_down.reshape(-1, WIDTH)[rows.parents]
        above = _mixed(state, rows, "fall")
        yield _each(above, w["head"])


def _each(rows: np.ndarray, layer: np.ndarray) -> np.ndarray:
    out = np.zeros((len(rows), WIDTH), np.float32)
    _add(rows, np.arange(0, rows.size, rows.shape[1]), layer, out)
    return out


def _mixed(state: np.ndarray, rows: Rows, way: str) -> np.ndarray:
    _normalise(state, rows.cells)
    for k in range(2):
        listen, answer = weights()[f"{way}.{k}.listen"], weights()[f"{way}.{k}.answer"]
        _mix(state, rows.cells, listen, answer, np.zeros((4, WIDTH), np.float32))
    return state


@kernel
def _add(x: np.ndarray, starts: np.ndarray, layer: np.ndarray, out: np.ndarray) -> None:
    """Add to each row of `out` the layer's answer to the values of `x` from its start on."""
    bias = layer[-1]
    for row in range(0, len(out), 2):
        add_products(out, row, x, starts[row], starts[row + 1], layer[:-1])
        for j in range(WIDTH):
            out[row, j] += bias[j]
            out[row + 1, j] += bias[j]


@kernel
def _normalise(state: np.ndarray, cells: np.ndarray) -> None:
    for row in range(len(state)):
        squares = np.float32(0)
        for j in range(WIDTH):
            squares += state[row, j] ** 2
        gain = np.float32((cells[row] != CLOSED) * WIDTH**0.5 / (np.sqrt(squares) + 1e-3))
        for j in range(WIDTH):
            state[row, j] *= gain


@kernel
def _mix(
    state: np.ndarray, cells: np.ndarray, listen: np.ndarray, answer: np.ndarray, heard: np.ndarray
) -> None:
    """Let each row hear its neighbours. Two rows change once the next two have heard them."""
    for row in range(1, len(state), 2):
        new = row & 2
        if row + 2 < len(state):
            for j in range(WIDTH):
                heard[new, j] = heard[new + 1, j] = listen[-1, j]
            add_products(heard, new, state, (row - 1) * WIDTH, row * WIDTH, listen[:-1])
            for j in range(WIDTH):
                heard[new, j] = max(heard[new, j], np.float32(0))
                heard[new + 1, j] = max(heard[new + 1, j], np.float32(0))
        if row > 1:
            add_products(state, row - 2, heard, (2 - new) * WIDTH, (3 - new) * WIDTH, answer[:-1])
            for done in range(row - 2, row):
                is_open = np.float32(cells[done] != CLOSED)
                for j in range(WIDTH):
                    state[done, j] = (state[done, j] + answer[-1, j]) * is_open
