"""Simulated recordings as the network sees them: through the product's own scan."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cnflow.detector import pyramid, scan
from cnflow.detector.pyramid import CELL
from cnflow.detector.spikes import bridge_spikes
from cnflow.options import DEFAULT_MAX_SUPPORT
from training.simulator import look_alikes, scenes
from training.simulator.scenes import AFTER, BEFORE, ORDER, PLACE

_ROWS = 7000  # of a batch, at least
_LOOK_ALIKES = 0.22  # their share of the records


class Rows(NamedTuple):
    """The network's rows for one level of one recording, or for many end to end.

    They are arrays here, and tensors in the model.
    """

    features: Any
    children: Any
    parents: Any
    slots: Any  # 1 where a knot lies: four of orders 0 to 2, then four of order 3
    weight: Any  # in the loss; 0 for a closed row
    labels: Any  # a knot's order, or -1; and log(1 + blocks) of its transition on each side


def example(rng: Generator, scene: scenes.Scene) -> list[Rows]:
    """A recording's levels, under options that users might give."""
    y, told = scene.y.copy(), scene.white_sd is not None and rng.random() < 0.15
    x = np.arange(float(len(y))) if scene.x is None else scene.x
    closest = np.diff(np.sort(scene.knots[:, PLACE])).min(initial=np.inf)
    bridge_spikes(x, y, 2 if closest < 5 or rng.random() < 0.05 else 4)
    if not np.ptp(y):
        return []
    support = DEFAULT_MAX_SUPPORT if rng.random() < 0.96 else 2 ** int(rng.integers(4, 15))
    limit = 5.1 if rng.random() < 0.9 else rng.uniform(2.5, 6)
    return scanned(scene._replace(y=y, white_sd=scene.white_sd if told else None), support, limit)


def scanned(scene: scenes.Scene, support: int, limit: float) -> list[Rows]:
    """Level by level, the features and what should be made of them."""
    y, told, scale = scene.y, scene.white_sd is not None, pyramid.RANGE / np.ptp(scene.y)
    times = None if scene.x is None else pyramid.halvings(scene.x, support)
    levels = pyramid.build(pyramid.halvings(y, support), times, scale, scene.white_sd)
    weight = (len(scene.knots) + 4.0) ** -0.75  # or crowded recordings would drown the others
    layers = []
    for level, rows in zip(levels, scan.open_rows(levels, limit), strict=True):
        is_open = rows.cells != scan.CLOSED
        slot = np.rint((scene.knots[:, PLACE] + 0.5) / level.block).astype(int)
        row_of = np.zeros(len(y) // (CELL * level.block) + 2, int)
        row_of[rows.cells[is_open]] = np.flatnonzero(is_open)
        row, cubic = row_of[slot // CELL], scene.knots[:, ORDER] == 3
        slots = np.zeros((len(is_open), 2 * CELL), np.float32)
        slots[row, slot % CELL + CELL * cubic] = 1
        widths = np.log1p(scene.knots[:, [BEFORE, AFTER]] / level.block)
        labels = np.full((len(is_open), 3), -1, np.float32)
        labels[row[~cubic]] = np.column_stack([scene.knots[:, ORDER], widths])[~cubic]
        features = scan.features(level, rows.cells, scale, told)
        weights = np.float32(weight) * is_open
        layers.append(Rows(features, rows.children, rows.parents, slots, weights, labels))
    return layers


def joined(examples: list[list[Rows]]) -> tuple[Rows, list[int]]:
    """All recordings, level after level, and each level's size. Relatives count within levels."""
    by_level: list[list[Rows]] = [[] for _ in range(max(map(len, examples)))]
    sizes = np.zeros(len(by_level) + 1, int)
    for levels in examples:
        for k, rows in enumerate(levels):
            children = (rows.children + sizes[k - 1]) * (rows.children > 0)
            parents = (rows.parents + 2 * sizes[k + 1]) * (rows.parents > 0)
            by_level[k].append(rows._replace(children=children, parents=parents))
        sizes[: len(levels)] += [len(rows.features) for rows in levels]
    parts = [rows for level in by_level for rows in level]
    return Rows(*map(np.concatenate, zip(*parts, strict=True))), sizes[:-1].tolist()


def batch(seed: int, number: int) -> tuple[Rows, list[int]]:
    """A batch that depends on nothing but the arguments."""
    rng, examples, rows = np.random.default_rng([seed, number]), [], 0
    while rows < _ROWS:
        source = look_alikes if rng.random() < _LOOK_ALIKES else scenes
        if layers := example(rng, source.draw(rng)):
            examples.append(layers)
            rows += sum(len(layer.features) for layer in layers)
    return joined(examples)
