"""What must be told to someone. It is stored in one commit with the results that it tells of, and
leaves only after it has been delivered. So it is told at least once, and a repeat has the same id.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import uuid4

from cnflow.phrases import counted
from cnflow.plant.store.folder import Store
from cnflow.plant.store.ledger import NO_KNOT, Worst

OUTBOX = "outbox.json"
KNOTS_EVENT, WITHDRAWAL_EVENT = "cnflow.knots.detected", "cnflow.knots.withdrawn"
DRIFT_EVENT = "cnflow.drift.detected"


class Message(NamedTuple):
    id: str
    event: str
    payload: dict[str, Any]
    receipts: list[str]  # one for each receiver that has taken it


@dataclass(frozen=True)
class News:
    """What has changed in a machine's results. It adds up in order of time."""

    periods: int = 0
    knots: int = 0
    since: str = ""  # the time of the earliest new knot
    worst: Worst = NO_KNOT
    withdrawn: Counter[str] = field(default_factory=Counter)  # by reason
    findings: tuple[dict[str, Any], ...] = ()

    def __add__(self, later: "News") -> "News":
        return News(
            self.periods + later.periods,
            self.knots + later.knots,
            self.since or later.since,
            max(self.worst, later.worst),
            self.withdrawn + later.withdrawn,
            self.findings + later.findings,
        )


def withdrawal(reasons: Counter[str]) -> str:
    return "; ".join(f"{counted(n, 'knot')} withdrawn: {why}" for why, n in reasons.most_common())


def _packed(messages: Iterable[Message]) -> bytes:
    return json.dumps([each._asdict() for each in messages]).encode()


class Outbox:
    """A run has one message for each event, which grows with each of its commits."""

    def __init__(self, store: Store, aside: str) -> None:
        """`aside` says where withdrawn results are kept."""
        self._store, self.aside = store, aside
        self.committed = self._staged = News()
        self._ids: dict[str, str] = defaultdict(lambda: str(uuid4()))

    def add(self, news: News) -> None:
        self._staged += news

    def commit(self) -> None:
        """The store's staged changes, and with them the news."""
        if (payloads := self._payloads(self._staged)) != self._payloads(self.committed):
            messages = {each.id: each for each in self.waiting()}
            messages |= {self._ids[e]: Message(self._ids[e], e, p, []) for e, p in payloads.items()}
            self._store.stage(OUTBOX, _packed(messages.values()))
        self._store.commit()
        self.committed = self._staged

    def discard(self) -> None:
        """Forget what is staged, in the store too."""
        self._staged = self.committed
        self._store.discard()

    def waiting(self) -> list[Message]:
        try:
            stored = json.loads(self._store.read(OUTBOX)) if self._store.has(OUTBOX) else []
            return [Message(**each) for each in stored]
        except (ValueError, TypeError):
            self._store.put_away(OUTBOX, "the events that it held are not sent")
            return []

    def clear(self) -> None:
        (self._store.folder / OUTBOX).unlink()

    def keep(self, messages: list[Message]) -> None:
        """With their receipts, so that a receiver that is down costs the others no repeats."""
        self._store.stage(OUTBOX, _packed(messages))
        self._store.commit()

    def withdrawals(self, news: News) -> list[str]:
        return [withdrawal(news.withdrawn), self.aside] if news.withdrawn else []

    def _payloads(self, news: News) -> dict[str, dict[str, Any]]:
        payloads: dict[str, dict[str, Any]] = {}
        if news.findings:
            sentences = [each["sentence"] for each in news.findings]
            payloads[DRIFT_EVENT] = {"findings": sentences, "details": list(news.findings)}
        if news.knots:
            found = {"new_knots": news.knots, "since": news.since, "most_severe": news.worst[1]}
            payloads[KNOTS_EVENT] = found
        if news.withdrawn:
            why = "; ".join(self.withdrawals(news))
            payloads[WITHDRAWAL_EVENT] = {"withdrawn_knots": news.withdrawn.total(), "why": why}
        return payloads
