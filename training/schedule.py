"""The course of a training: which batch each step learns from, and how fast."""

# Simulating a batch costs as much as learning from it, so each round's batches serve three times.
ROUND_BATCHES, PASSES = 300, 3
ROUND_STEPS = ROUND_BATCHES * PASSES
STEPS = 64 * ROUND_STEPS
_RATE, _WARMING_STEPS = 4e-3, 100


def batch_number(step: int) -> int:
    return step // ROUND_STEPS * ROUND_BATCHES + step % ROUND_BATCHES


def learning_rate(step: int) -> float:
    """It rises, holds and falls to nothing, so the last step's weights are the ones to keep."""
    return _RATE * min((step + 1) / _WARMING_STEPS, 1, 1.1 * (1 - step / STEPS))
