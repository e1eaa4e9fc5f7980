"""Tell what a run did: each machine's outcome, in words and for the artifact."""

import re
import time
from dataclasses import dataclass, field
from typing import Any

from cnflow.display.words import span
from cnflow.phrases import counted
from cnflow.plant.inputs.pulse import Pulse

_MOST_LISTED = 20  # failures in one cell or message; a dead share can fail thousands of files
_MARKUP = re.compile(r"[<>&\[\]`*~\\|#$@]|(?<![^\W_])_|_(?![^\W_])|://|www\.")


@dataclass
class Outcome:
    """What a run did for one machine, and what its results now hold."""

    machine: str
    files: int = 0
    files_read: int = 0
    periods_written: int = 0
    samples: int = 0  # valid ones, of all channels together
    knots: int = 0
    new_knots: int = 0
    withdrawn_knots: int = 0  # provisional ones at the newest samples do not count
    withdrawals: list[str] = field(default_factory=list)  # how many, why, and where they are now
    most_severe: str = ""
    most_severe_new: str = ""
    newest: float | None = None  # the last sample, in seconds since 1970, if times are dates
    drifts: list[str] = field(default_factory=list)  # its open findings, in words
    findings: list[dict[str, Any]] = field(default_factory=list)  # and their fields
    new_drifts: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pulse: Pulse | None = None

    @property
    def age(self) -> str:
        if self.newest is None:
            return ""
        seconds = time.time() - self.newest
        return span(seconds, "s") if seconds >= 0 else f"{span(-seconds, 's')} in the future"

    def follow(self, later: "Outcome") -> None:
        """Add what a second look at its findings has given."""
        self.drifts, self.findings = later.drifts, later.findings
        self.new_drifts = list(dict.fromkeys([*self.new_drifts, *later.new_drifts]))
        self.failures = list(dict.fromkeys([*self.failures, *later.failures]))

    def line(self) -> str:
        counts = [(self.files, "file"), (self.samples, "sample"), (self.knots, "knot")]
        text = f"{', '.join(counted(*each) for each in counts)} ({self.new_knots:,} new"
        text += f", {self.withdrawn_knots:,} withdrawn)" if self.withdrawn_knots else ")"
        text += f", newest data {self.age}{'' if 'future' in self.age else ' old'}" * bool(self.age)
        text += f", {counted(len(self.findings), 'open finding')}" * bool(self.findings)
        text += f", {counted(len(self.failures), 'failure')}" * bool(self.failures)
        return f"{self.machine}: {text}"

    def summary(self, notes: bool) -> list[str]:
        """New drifts are not in it, since they are shown as they are delivered."""
        details = [f"most severe new knot: {self.most_severe_new}"] if self.most_severe_new else []
        details += self.withdrawals
        details += [f"note: {note}" for note in abridged(self.notes)] if notes else []
        return [self.line(), *(f"  {detail}" for detail in details)]

    def artifact_row(self, with_drift: bool = False) -> dict[str, Any]:
        sentences = [
            f"{'New: ' * (each['sentence'] in self.new_drifts)}{each['sentence']} "
            f"({each['finding_id']}, {each['state']})"
            for each in self.findings
        ]
        row = {
            "machine": self.machine,
            **({"drift": " ".join(sentences)} if with_drift else {}),
            "files": self.files,
            "files read": self.files_read,
            "samples": self.samples,
            "knots": self.knots,
            "new knots": self.new_knots,
            "withdrawn": "; ".join(self.withdrawals),
            "most severe": self.most_severe,
            "most severe new": self.most_severe_new,
            "failures": "; ".join(abridged(self.failures)),
            "age of newest data": self.age,
        }
        return {key: as_text(cell) if isinstance(cell, str) else cell for key, cell in row.items()}


def artifact_rows(outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """New findings come first, and then the old ones by severity."""

    def rank(outcome: Outcome) -> tuple[bool, float]:
        return not outcome.new_drifts, -max((e["severity"] for e in outcome.findings), default=0)

    with_drift = any(each.findings for each in outcomes)
    return [each.artifact_row(with_drift) for each in sorted(outcomes, key=rank)]


def abridged(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LISTED
    return [*lines[:_MOST_LISTED], f"and {more:,} more"] if more > 0 else lines


def as_text(cell: str) -> str:
    """Prefect's pages may render a cell as Markdown, in which only a code span stays text."""
    cell = " ".join(cell.split())
    if not _MARKUP.search(cell):
        return cell
    fence = "`" * (1 + max(map(len, re.findall("`+", cell)), default=0))
    padding = " " * ("`" in cell)
    return f"{fence}{padding}{cell}{padding}{fence}"
