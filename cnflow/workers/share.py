"""One machine's share of the cluster: many tasks at once, whose results are taken in order."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from cnflow.display.words import span
from cnflow.storage.interruptions import Stop
from cnflow.workers import memory
from cnflow.workers.cluster import Cluster

_TASKS_PER_THREAD = 2  # so that a worker has its next task when it ends one
T = TypeVar("T")


@dataclass
class Workers:
    cluster: Cluster
    stop: Stop
    show_progress: Callable[[str], None]

    @contextmanager
    def in_use(self) -> Iterator[str]:
        """Yields the name under which the tasks' files are kept open."""
        self.cluster.users.add(run := f"{self.cluster.name}-{uuid4().hex}")
        try:
            yield run
        finally:
            self.cluster.users.remove(run)
            memory.forget(run)

    def run(self, task: partial[T]) -> T:
        """Ahead of the tasks that wait, since none can be added meanwhile."""
        self.stop.check()
        return self.cluster.result(self.cluster.submit(task, urgent=True), self.stop)

    def map(
        self, tasks: Iterable[partial[T]], total: int = 0, what: str = ""
    ) -> Generator[T, None, None]:
        """Only a few are taken from `tasks` ahead of their turn, so memory stays flat."""
        began, waiting, futures = time.monotonic(), iter(tasks), deque[Any]()
        try:
            for done in itertools.count(1):
                ahead = _TASKS_PER_THREAD * self.cluster.threads // len(self.cluster.users)
                room = max(ahead, _TASKS_PER_THREAD) - len(futures)
                futures.extend(map(self.cluster.submit, itertools.islice(waiting, max(room, 0))))
                if not futures:
                    return
                yield self.cluster.result(futures.popleft(), self.stop)
                if done < total:
                    self.stop.check()
                    left = span((time.monotonic() - began) * (total - done) / done, "s")
                    self.show_progress(f"{done:,} of {total:,} {what}, about {left} left")
        finally:
            for future in futures:
                future.cancel()
