"""The paper's Δt and fit errors on each level, free of units: what the network reads.

A cell has four *slots*, the borders before its blocks. Each is fitted as a knot of orders 0 to 2
on a wide and on a narrow window, with a shared background one degree above the order. Every such
statistic ignores a line, so it is a weighted sum of the level's bends.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from cnflow.compiled import inner, kernel
from cnflow.detector.pyramid import (
    CELL,
    HELD,
    MARGIN,
    NOISE,
    OWN,
    PATCH,
    QUANTUM,
    SIDE,
    STRAIGHT,
    WHITE,
    Level,
)
from cnflow.detector.vectors import WIDTH, add_products, rough_log2

FEATURES = 128
CLOSED = -1  # in place of a cell: a row of zeros, which parts two runs of open cells
_FITS = 3 * CELL  # of a window
_PER_WINDOW, _DIFFERENCES = 45, 14  # features
_CONTEXT = 2  # cells that are opened on each side of one that stands out
_COARSE_BLOCK, _FEW_CELLS = 128, 32  # such levels cost little, and are open throughout
_GATE_ON_SAMPLES, _GATE_PER_LEVEL = 0.7, 0.35  # sds beside the limit: coarse levels are cheap


class Rows(NamedTuple):
    """The open cells of one level, with `CLOSED` rows round each run, and their relatives."""

    cells: np.ndarray
    children: np.ndarray  # the first of two rows on the level below; rows 0 and 1 are closed
    parents: np.ndarray  # twice the row on the level above, and 1 for the second child


def _window(left: int, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit weights of each slot's Δt by order, and orthonormal polynomials from degree 2 up."""
    u = np.arange(2 * left + slots - 1) - left + 0.5
    q, r = np.linalg.qr(legvander((u - u.mean()) / np.ptp(u) * 2, len(u) - 1))
    basis, knots = q * np.sign(np.diag(r)), []
    for order in range(3):
        for slot in range(slots):
            rest = basis[:, order + 2 :]
            knot = rest @ (rest.T @ np.where(u > slot, (u - slot) ** order, 0))
            knots.append(knot / np.linalg.norm(knot))
    return np.array(knots).T, basis[:, 2:]


def _on_bends(weights: np.ndarray) -> np.ndarray:
    """Summing by parts twice turns weights of the means into weights of their bends."""
    return weights.cumsum(0).cumsum(0)[:-2].astype(np.float32)


def _cell_weights(left: int, differences: list[tuple[int, int, int]]) -> np.ndarray:
    """An even number of rows: the fits, the polynomials, and differences of the means."""
    columns = list(_window(left, CELL))
    for order, first, count in differences:
        each = np.diff(np.eye(len(columns[0])), order)[:, first : first + count]
        columns.append(each / np.linalg.norm(each, axis=0))
    weights = _on_bends(np.hstack(columns)).T
    return np.ascontiguousarray(np.pad(weights, [(0, len(weights) % 2), (0, 0)]))


_WIDE, _NARROW = (
    _cell_weights(SIDE, []),
    _cell_weights(SIDE // 2, [(2, 2, 5), (3, 2, 4), (4, 1, 5)]),
)
_GATE = np.ascontiguousarray(_on_bends(_window(SIDE, 1)[0]).T)
_TAPS = 2 * SIDE - 2


def open_rows(levels: list[Level], limit: float) -> list[Rows]:
    """The cells worth judging: round each Δt that white noise would not give, and above those."""
    packed, hits = [], np.zeros(0, bool)
    for k, level in enumerate(levels):
        below, count = hits, -(-len(levels[0].means) // (CELL << k))
        hits = np.zeros(len(level.patches) * PATCH // CELL, bool)
        if level.block >= _COARSE_BLOCK or count <= _FEW_CELLS or level is levels[-1]:
            hits[:] = True
        else:
            sds = limit + _GATE_ON_SAMPLES - _GATE_PER_LEVEL * k
            _mark(level.bends, level.patches, max(sds, 2.0), np.empty(256, np.float32), hits)
        cells, row_of = np.full(count + 6, CLOSED), np.zeros(count + 1, np.int64)
        packed.append((cells[: _pack(hits[:count], below, cells, row_of)], row_of))
        hits = hits[:count]
    rows = []
    for k, (cells, _) in enumerate(packed):
        children = parents = np.zeros(len(cells), np.int64)
        at, is_open = np.maximum(cells, 0), cells != CLOSED
        if k:
            first, second = packed[k - 1][1][2 * at], packed[k - 1][1][2 * at + 1]
            children = np.where(second > 0, second - 1, first) * is_open
        if k + 1 < len(packed):
            parents = (2 * packed[k + 1][1][at // 2] + at % 2) * is_open
        rows.append(Rows(cells, children, parents))
    return rows


@kernel
def _mark(
    bends: np.ndarray, patches: np.ndarray, sds: float, peaks: np.ndarray, hits: np.ndarray
) -> None:
    for start in range(0, PATCH * len(patches), len(peaks)):
        count = min(len(peaks), PATCH * len(patches) - start)
        for i in range(np.uint64(count)):  # unsigned, or each index is checked for wrapping round
            step = kink = bend = np.float32(0)
            first = i + np.uint64(MARGIN + start - SIDE + 1)
            for j in range(_TAPS // 2):  # the weights of a kink are even, and the others odd
                early, late = bends[first + np.uint64(j)], bends[first + np.uint64(_TAPS - 1 - j)]
                step += _GATE[0, j] * (early - late)
                kink += _GATE[1, j] * (early + late)
                bend += _GATE[2, j] * (early - late)
            peaks[i] = max(abs(step), abs(kink), abs(bend))
        for p in range(count // PATCH):
            limit = np.float32(sds) * np.exp2(patches[start // PATCH + p, WHITE])
            above = 0
            for j in range(PATCH):
                above += peaks[PATCH * p + j] > limit
            for j in range(PATCH if above else 0):
                hits[(start + PATCH * p + j) // CELL] |= peaks[PATCH * p + j] > limit


@kernel
def _pack(hits: np.ndarray, below: np.ndarray, cells: np.ndarray, row_of: np.ndarray) -> int:
    """List the cells near a hit of this level or the one below; return an even number of rows."""
    for c in range(len(below)):
        hits[c >> 1] |= below[c]
    row, following = 2, 0
    for c in range(len(hits)):
        if hits[c]:
            row += c - _CONTEXT > following > 0
            for cell in range(max(c - _CONTEXT, following), min(c + _CONTEXT + 1, len(hits))):
                cells[row], row_of[cell], following = cell, row, cell + 1
                row += 1
    return row + 2 + row % 2


def features(level: Level, cells: np.ndarray, scale: float, told: bool) -> np.ndarray:
    """A row for each of an even number of `cells`. `told` says that the noise was given."""
    out = np.empty((len(cells), FEATURES), np.float32)
    noise = np.empty(len(cells), np.float32)
    _describe(level.means, level.times, level.patches, cells, scale, noise, out)
    scratch = np.zeros((3, 2 * WIDTH, WIDTH), np.float32)
    _fit(level.bends, cells, noise, _WIDE, 0, *scratch, out)
    _fit(level.bends, cells, noise, _NARROW, _PER_WINDOW, *scratch, out)
    out[:, -2:] = level.block == 1, told
    return out


@inner
def _squashed(ratio: np.float32) -> np.float32:
    """Straight near 0 and logarithmic beyond 1, with its sign."""
    size = min(rough_log2(abs(ratio) + np.float32(1)), np.float32(16))
    return np.copysign(size * np.float32(0.35), ratio)


@kernel
def _fit(
    bends: np.ndarray,
    cells: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
    column: int,
    near: np.ndarray,
    z: np.ndarray,
    own: np.ndarray,
    out: np.ndarray,
) -> None:
    """One window's features, from `column` on. Inner loops run over `WIDTH` cells at once."""
    taps, differences = weights.shape[1], _DIFFERENCES * (column > 0)
    error, size = _PER_WINDOW - 6, _PER_WINDOW + _DIFFERENCES  # rows of `own`
    for start in range(0, len(cells), WIDTH):
        count = min(WIDTH, len(cells) - start)
        for c in range(count):
            first = np.uint64(MARGIN + 1 - taps // 2 + CELL * max(cells[start + c], 0))
            per_noise = np.float32(1) / noise[start + c]
            for j in range(taps):
                near[j, c] = bends[first + np.uint64(j)] * per_noise
        for j in range(0, len(weights), 2):
            for c in range(WIDTH):
                z[j, c] = z[j + 1, c] = 0
            add_products(z, j, weights, j * taps, (j + 1) * taps, near[:taps])
        # The error of a polynomial is the energy of the degrees above its own.
        for c in range(WIDTH):
            own[error + 5, c] = 1e-3
        for j in range(taps - 1, -1, -1):
            above, total, term = own[error + min(j + 1, 5)], own[error + min(j, 5)], z[_FITS + j]
            for c in range(WIDTH):
                total[c] = above[c] + term[c] * term[c]
        for j in range(_FITS):
            fit, smooth, delta_t, left = z[j], own[error + j // CELL], own[j], own[_FITS + j]
            for c in range(WIDTH):
                delta_t[c] = _squashed(fit[c])
                share = max(np.float32(1) - fit[c] * fit[c] / smooth[c], np.float32(1e-4))
                left[c] = rough_log2(share) * np.float32(0.4)
        for c in range(WIDTH):
            own[size, c] = np.float32(2) / np.sqrt(own[error, c])
        for j in range(9):
            shape, term = own[2 * _FITS + j], z[_FITS + j]
            for c in range(WIDTH):
                shape[c] = term[c] * own[size, c]
        for j in range(6 + differences):
            target, term = own[33 + j + 6 * (j >= 6)], z[_FITS + j + 3 * (j >= 6)]
            for c in range(WIDTH):
                target[c] = _squashed(term[c])
        for j in range(5, -1, -1):
            target, whole = own[error + j], own[error]
            for c in range(WIDTH):
                octaves = rough_log2(target[c] / (whole[c] if j else np.float32(64)))
                target[c] = min(max(octaves * np.float32(0.15), np.float32(-4)), np.float32(4))
        for c in range(count):
            row = out[start + c, column:]
            for j in range(_PER_WINDOW + differences):
                row[j] = own[j, c]


@inner
def _octaves(difference: float) -> float:
    return min(max(difference / 3, -5.0), 5.0)


@kernel
def _describe(
    y: np.ndarray,
    x: np.ndarray,
    patches: np.ndarray,
    cells: np.ndarray,
    scale: float,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """Columns 104 to 125: the slope, the clock and the surroundings. Also each row's `noise`."""
    last, patch = len(y) - 1, -1
    low = span = sd = log_sd = log_span = quantum = held = straight = 0.0
    for row in range(len(cells)):
        first, own = CELL * max(cells[row], 0), out[row, 104:]
        if first // PATCH != patch:
            patch = first // PATCH
            low = high = y[min(first, last)]
            for i in range(max(PATCH * (patch - 2), 0), min(PATCH * (patch + 3), last + 1)):
                low, high = min(low, y[i]), max(high, y[i])
            near = range(max(patch - 2, 0), min(patch + 3, len(patches)))
            quantum, held, straight = np.inf, 0.0, 0.0
            for p in near:
                quantum = min(quantum, patches[p, QUANTUM])
                held, straight = held + patches[p, HELD] / 5, straight + patches[p, STRAIGHT] / 5
            sd = max(2.0 ** patches[patch, NOISE], 1e-7 * (high - low) * scale)
            span = (high - low) * scale + sd
            log_sd, log_span = np.log2(sd), np.log2(span)
        noise[row] = sd
        usual = 0.0
        if len(x):
            start, stop = max(min(first, last) - SIDE, 0), min(first + CELL + SIDE, last)
            usual = (x[stop] - x[start]) / (stop - start) + 1e-100
        for j in range(CELL):
            i = min(max(first + j, 1), last)
            change = (y[i] - y[i - 1]) * scale
            own[j], own[CELL + j] = _squashed(np.float32(change / sd)), 4 * change / span
            pace = (x[i] - x[i - 1]) / usual if len(x) else 1.0
            own[2 * CELL + j] = rough_log2(np.float32(0.97 * pace + 0.03))
        own[12] = 2 * (2 * (y[min(first + 1, last)] - low) * scale + sd - span) / span
        own[13] = _octaves(log_span - log_sd - 5)
        own[14] = _octaves(log_sd - patches[patch, WHITE])
        own[15] = _octaves(patches[patch, OWN] - log_sd) * 2
        own[16] = _octaves(max(quantum - log_span, -12.0) + 8) if quantum < 100 else 3.0
        own[17] = _octaves(max(quantum - log_sd, -6.0) + 3) if quantum < 100 else 3.0
        own[18], own[19] = 2 * held, 2 * (straight - held)
        own[20], own[21] = 8 / (first + 4), 8 / (max(last - first, -3) + 5)
