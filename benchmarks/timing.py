"""Time competing pieces of work fairly."""

import time
from collections.abc import Callable


def least_seconds(
    *works: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The shortest run of each. They take turns, so that a busy spell does not hit only one."""
    least = [float("inf")] * len(works)
    for _ in range(repeats):
        for i, work in enumerate(works):
            start = clock()
            work()
            least[i] = min(least[i], clock() - start)
    return least
