"""Whether a rival explains the samples round a knot better than the spline through it does."""

from typing import NamedTuple

import numpy as np

from cnflow.detector import rivals
from cnflow.detector.parts import Parts, Surroundings, surroundings
from cnflow.detector.prepared import Channel

_TERMS = 11  # a polynomial with more would follow a machine's lags, and the knots that start them
_BENEFIT = 3.5  # of the doubt against a smooth curve, since the network's word counts too
_OTHERS = 4.0  # what a knot must add to the spline through its neighbours
_SPARE = 4.0  # the price of a spare degree, with which a spline imitates any curve
_POWERS, _SPARES = np.arange(5), np.arange(3)


class Leads(NamedTuple):
    """By how much the spline beats each rival; infinite where the rival does not fit."""

    curve: np.ndarray
    walk: np.ndarray
    others: np.ndarray  # the spline through the neighbours alone
    holds: np.ndarray  # whether the spline itself fits down to the noise

    @property
    def margin(self) -> np.ndarray:
        return np.minimum(self.curve, self.walk)


def leads(channel: Channel, fits: np.ndarray, which: np.ndarray) -> Leads:
    """For the knots `which` of `fits`, each together with its two neighbours."""
    around = surroundings(channel, fits, which)
    polynomials = rivals.polynomials(around.parts, _TERMS)
    smooth = around.parts.misfits(polynomials)[0]
    curve = np.full(len(which), np.inf)
    result = Leads(curve, curve.copy(), curve.copy(), np.zeros(len(which), bool))
    if len(rows := np.flatnonzero(rivals.may_fit(around.parts, smooth / around.colour[:, None]))):
        compared = _compare(around.take(rows), polynomials[rows], smooth[rows])
        for column, values in zip(result, compared, strict=True):
            column[rows] = values
    if min(channel.options.order) >= 2:  # whoever asks for nothing else expects a spline
        result.curve[fits["order"][which] >= 2] = np.inf
    return result


def _compare(around: Surroundings, polynomials: np.ndarray, smooth: np.ndarray) -> Leads:
    columns, parameters = _splines(around, polynomials)
    parts, colour = around.parts, around.colour[:, None]
    spline = _misfits(parts, columns, 0.0)

    # In coloured noise, the best of the models shows how large the noise is on this scale.
    count = np.count_nonzero(parts.counts, axis=1)[:, None]
    freedom = np.column_stack([count - parameters, count - 1 - np.arange(_TERMS)]).clip(0)
    variances = (np.column_stack([spline, smooth]) + 4 * colour) / (freedom + 4)
    noise = variances.min(1, keepdims=True).clip(1, colour)
    parts = parts._replace(values=parts.values / np.sqrt(noise))
    smooth, spline = smooth / noise, spline / noise

    prices = rivals.PRICE * parameters + _SPARE * _SPARES.repeat(2)
    holds = rivals.fits(spline, count - parameters)
    own = (spline + prices)[:, 1::2].min(1)
    others = np.where(holds, spline + prices, np.inf)[:, ::2].min(1) - own - _OTHERS
    bends = (around.orders >= 2).any(1)
    curve = rivals.curve(parts, smooth) + _BENEFIT - own - rivals.BEND * bends

    knots = np.count_nonzero(around.orders >= 0, axis=1)
    walk, variance = rivals.walk(parts, knots)
    # Knots that a walk seems to beat may themselves lie on a walk, as steep as that or less.
    if len(rows := np.flatnonzero(walk - own < rivals.WALK_EACH * knots)):
        some = parts.take(rows)
        for step in (variance[rows], variance[rows] / 10):
            misfits = _misfits(some, [each[rows] for each in columns], step)
            determinants = some.misfits(polynomials[rows, :1], step)[1]
            walking = (misfits + prices[rows])[:, 1::2].min(1) + determinants + rivals.PRICE
            own[rows] = np.minimum(own[rows], walking)
    return Leads(curve, (walk - own) / knots, others, holds[:, 1::2].max(1))


def _splines(around: Surroundings, polynomials: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """For each number of spare degrees: the columns, and the parameters without and with the knot.

    The power below a knot's order stands for a small change of its place.
    """
    beyond = around.parts.times[:, None] - around.places[..., None, None]
    truncated = [(beyond > 0).astype(float)]
    for _ in _POWERS[1:]:
        truncated.append(truncated[-1] * beyond)
    jumps = np.stack([(each[:, :, 0] + each[:, :, 1]) / 2 for each in truncated], 2)
    every = np.hstack([polynomials[:, _POWERS], jumps.reshape(len(jumps), -1, jumps.shape[-1])])
    top, orders = around.orders.max(1, keepdims=True), around.orders[..., None]
    steps = np.cumsum(around.orders == 0, axis=1)[:, 1:]  # a step's place is a parameter too
    columns, parameters = [], []
    for spare in _SPARES:
        highest = top[..., None] + spare if spare else orders
        free = (orders >= 0) & (orders - 1 <= _POWERS) & (highest >= _POWERS)
        used = np.hstack([top + spare >= _POWERS, free.reshape(len(top), -1)])
        columns.append(every * used[..., None])
        parameters.append(used.cumsum(1)[:, [-1 - len(_POWERS), -1]] + steps)
    return columns, np.hstack(parameters)


def _misfits(parts: Parts, splines: list[np.ndarray], walk: np.ndarray | float) -> np.ndarray:
    """Of each spline, without the knot and with it."""
    return np.hstack([parts.misfits(each, walk)[0][:, [-1 - len(_POWERS), -1]] for each in splines])
