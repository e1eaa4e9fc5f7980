"""The course of a training: plain scenes, then look-alikes too, then a polish with all."""

from numpy.random import Generator

from training.simulator import look_alikes, scenes

_PLAIN_STEPS, _MAIN_STEPS, STEPS = 16_500, 34_000, 42_000
_RATE, _POLISHING_RATE, _WARMING_STEPS = 4e-3, 1e-3, 100


def learning_rate(step: int) -> float:
    """It rises, holds and falls to nothing; and again, lower, for the polish."""
    start, stop, top = (0, _MAIN_STEPS, _RATE)
    if step > _MAIN_STEPS:
        start, stop, top = (_MAIN_STEPS, STEPS, _POLISHING_RATE)
    return top * min(
        (step - start) / _WARMING_STEPS, 1, 1.2 * (1 - (step - start) / (stop - start))
    )


def scene(rng: Generator, step: int) -> scenes.Scene:
    share, odds = (0.22, look_alikes.FIRST) if step < _MAIN_STEPS else (0.36, look_alikes.ALL)
    if step >= _PLAIN_STEPS and rng.random() < share:
        return look_alikes.draw(rng, odds)
    return scenes.draw(rng)
