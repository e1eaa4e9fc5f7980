"""A plant's findings, and what people have decided about them.

Runs keep a machine's findings in one file. Each decision is a file of its own that is never
changed, so it needs no lock, and no run can undo it.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import InputError, MissingInputError
from cnflow.patterns import Patterns, matching
from cnflow.phrases import counted
from cnflow.results import layout
from cnflow.results.copies import local_copy
from cnflow.results.drift import ACTIVE
from cnflow.results.kinds import TIME, Variables, built
from cnflow.results.layout import Tick
from cnflow.results.refusals import check_version
from cnflow.results.table import FORMAT_VERSION, ZONE
from cnflow.storage.atomic import replacing
from cnflow.storage.paths import Given, Place, user_place

CONDITION = "condition"
FINDINGS, DECISIONS = f"{CONDITION}/findings.json", f"{CONDITION}/decisions"
ACKNOWLEDGED, ACCEPTED = "acknowledged", "accepted"
NEVER_JUDGED = "no run has judged it yet"

FINDING_VARIABLES: Variables = {
    "finding_id": ("finding", str, "identity of the finding, from its onset to its repair"),
    "machine": ("finding", str, "name of the machine"),
    "state": ("finding", str, "active, acknowledged, accepted or past"),
    "kind": ("finding", str, "drift, limit, frozen or silent"),
    "channel_name": ("finding", str, "the channel that shows it best"),
    "feature_name": ("finding", str, "the feature that shows it best"),
    "along_with": ("finding", str, "other features that show it, parted by semicolons"),
    "onset": ("finding", TIME, "since when"),
    "end": ("finding", TIME, "when it was over"),
    "before": ("finding", np.float64, "value before the onset, in change_units"),
    "change": ("finding", np.float64, "change since the onset"),
    "change_units": ("finding", str, "units of before, change and limit_value"),
    "severity": ("finding", np.float64, "change over the scatter of single cycles or samples"),
    "limit_value": ("finding", np.float64, "the limit that it reaches first"),
    "limit_status": ("finding", str, "expected or reached"),
    "limit_time": ("finding", TIME, "when that limit will be or was reached"),
    "limit_earliest": ("finding", TIME, "start of the 95 % interval of that time"),
    "limit_latest": ("finding", TIME, "end of that interval; missing if it is open"),
    "sentence": ("finding", str, "the finding in words"),
    "note": ("finding", str, "what was last written with ack or accept"),
}
TIMES = [name for name, (_, dtype, _) in FINDING_VARIABLES.items() if dtype is TIME]


@dataclass(frozen=True)
class Finding:
    """The fields of `FINDING_VARIABLES`, with times in ticks; and what runs must remember."""

    kind: str
    onset: Tick
    severity: float
    sentence: str
    finding_id: str = ""
    state: str = ACTIVE
    channel_name: str = ""  # empty if it is of the whole logger
    feature_name: str = ""
    along_with: str = ""
    end: Tick | None = None
    before: float | None = None
    change: float | None = None
    change_units: str = ""
    limit_value: float | None = None
    limit_status: str = ""
    limit_time: Tick | None = None
    limit_earliest: Tick | None = None
    limit_latest: Tick | None = None
    note: str = ""
    channels: list[str] = field(default_factory=list)
    first_seen: Tick = 0  # this and the next are times of the data
    last_seen: Tick = 0
    told: dict[str, float] = field(default_factory=dict)  # sizes that people already know of

    @property
    def is_open(self) -> bool:
        return self.state in (ACTIVE, ACKNOWLEDGED)

    @property
    def urgency(self) -> tuple[bool, bool, bool, float]:
        return self.is_open, self.state == ACTIVE, self.limit_status == "reached", self.severity

    @property
    def sizes(self) -> dict[str, float]:
        return {"severity": self.severity, self.feature_name: abs(self.change or 0)}


@dataclass
class Condition:
    """All that is known of one machine's health."""

    findings: list[Finding] = field(default_factory=list)
    kind: str = "M"  # of its time axis
    zone: str = ""
    last: Tick = 0  # the start of the newest window or cycle that was judged
    judged: bool = False  # whether it has been possible to look for drift
    remarks: list[str] = field(default_factory=list)  # on what could not be judged
    failures: list[str] = field(default_factory=list)  # of the last run
    limits: dict[str, str] = field(default_factory=dict)  # the last status of each
    sides: dict[str, str] = field(default_factory=dict)  # of those that were given with none
    patience: float = 0  # seconds by which its data has come later than other machines'
    read: str = ""  # a digest of the drift tables of which the findings were made
    cnflow_format_version: int = FORMAT_VERSION

    @classmethod
    def stored(cls, folder: Path) -> "Condition":
        """Of the machine whose results lie in `folder`, with all decisions applied."""
        try:
            fields = json.loads(_newest(folder, FINDINGS).read_bytes())
            check_version(folder / FINDINGS, fields)
            found = cls(**fields | {"findings": [Finding(**each) for each in fields["findings"]]})
        except FileNotFoundError:
            found = cls()
        except (ValueError, TypeError, KeyError, AttributeError):
            raise DamagedFindingsError(
                f"{folder / FINDINGS} is damaged; the next run makes it again"
            ) from None
        for decision in decisions(folder):
            found.findings = [decision.applied(each) for each in found.findings]
        return found

    @classmethod
    def shown(cls, folder: Path) -> "Condition":
        """As `stored`, for people: a missing or damaged file is told of, and is no error."""
        if not (folder / FINDINGS).exists():
            return cls(remarks=[NEVER_JUDGED])
        try:
            return cls.stored(folder)
        except InputError as error:
            return cls(failures=[str(error)])

    def packed(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @property
    def open(self) -> list[Finding]:
        found = (each for each in self.findings if each.is_open)
        return sorted(found, key=lambda each: each.urgency, reverse=True)

    @property
    def urgency(self) -> tuple[Any, ...]:
        """A machine that has not been judged comes before the healthy ones."""
        return [each.urgency for each in self.open[:1]], bool(self.failures), not self.judged

    @property
    def is_healthy(self) -> bool:
        return self.judged and not self.failures and not self.open

    @property
    def verdict(self) -> str:
        if self.open:
            return counted(len(self.open), "finding")
        if not self.judged:
            return "not judged"
        return "its last run failed" if self.failures else "nothing has changed"

    def spelt(self, time: Tick) -> str | float:
        """A date in ISO 8601, with an offset if the machine's zone is known."""
        if self.kind != "M":
            return time
        moment = pd.Timestamp(time).round("ms")
        return (
            moment.tz_localize("UTC").tz_convert(self.zone) if self.zone else moment
        ).isoformat()

    def fields(self, finding: Finding) -> dict[str, Any]:
        """For JSON."""
        fields = {name: getattr(finding, name) for name in FINDING_VARIABLES if name != "machine"}
        return fields | {n: self.spelt(fields[n]) for n in TIMES if fields[n] is not None}


def headline(machines: Collection[Condition]) -> str:
    sick = sum(bool(each.open) for each in machines)
    unknown = sum(not each.is_healthy for each in machines) - sick
    return (
        f"{counted(len(machines), 'machine')}: {sick:,} with findings"
        + f", {unknown:,} not fully judged" * bool(unknown)
    )


class DamagedFindingsError(InputError):
    pass


def _newest(folder: Path, name: str) -> Path:
    staged = layout.staged(folder / name)
    return (
        staged if name in layout.unfinished_commit(folder)[0] and staged.exists() else folder / name
    )


@dataclass(frozen=True)
class Decision:
    finding_id: str
    state: str
    note: str
    at: Tick  # the time of the newest data that had been judged
    channels: list[str]
    sizes: dict[str, float]

    def applied(self, finding: Finding) -> Finding:
        if finding.finding_id != self.finding_id:
            return finding
        finding = replace(finding, note=self.note or finding.note)
        if not finding.is_open:
            return finding
        told = finding.told | {k: max(v, finding.told.get(k, 0)) for k, v in self.sizes.items()}
        end = self.at if self.state == ACCEPTED else None
        return replace(finding, state=self.state, told=told, end=end)

    def store(self, folder: Place) -> None:
        name = f"{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}-{uuid4().hex[:8]}.json"
        with replacing(folder / DECISIONS / name) as temporary:
            temporary.write_text(json.dumps(asdict(self)))


def decisions(folder: Path) -> Iterator[Decision]:
    for path in sorted((folder / DECISIONS).glob("[!.]*.json")):
        try:
            yield Decision(**json.loads(path.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{path} is damaged; delete it, and ack or accept again") from None


def accepted(folder: Path) -> dict[str, Tick]:
    """For each channel whose state has been accepted, the time from which it is judged."""
    found = sorted((d.at, c) for d in decisions(folder) if d.state == ACCEPTED for c in d.channels)
    return {channel: at for at, channel in found}


@contextmanager
def findings_in(place: Place) -> Iterator[Path]:
    """A results folder; or of one in an object store, a copy of what tells of findings."""
    with local_copy(
        place, lambda name: name.endswith((FINDINGS, ".lease")) or DECISIONS in name
    ) as path:
        yield path


def open_findings(path: Given, *, machine: Patterns = None) -> xr.Dataset:
    """Read a plant's findings, open and past ones, the most urgent first.

    Parameters
    ----------
    path
        A plant's results folder, or one machine's folder in it.
    machine
        Names or globs; by default all machines.
    """
    with findings_in(user_place(path)) as output:
        folders = {}
        with suppress(NotADirectoryError, FileNotFoundError):
            folders = {unquote(e.name): e for e in [output.resolve(), *sorted(output.iterdir())]}
        folders = {name: each for name, each in folders.items() if (each / FINDINGS).exists()}
        if not folders:
            raise MissingInputError(f"{path} holds no findings; give the output of `cnflow run`")
        return findings_table(
            {n: Condition.stored(folders[n]) for n in matching("machine", folders, machine)}
        )


def findings_table(machines: dict[str, Condition]) -> xr.Dataset:
    """Where times are no dates, the onset is in ``position``, and the other times are missing."""
    rows = [(name, own, each) for name, own in machines.items() for each in own.findings]
    rows.sort(key=lambda row: row[2].urgency, reverse=True)
    columns: dict[str, Any] = {"machine": [name for name, *_ in rows]}
    for name in FINDING_VARIABLES.keys() - columns.keys():
        columns[name] = [getattr(each, name) for *_, each in rows]
    dated = [own.kind == "M" for _, own, _ in rows]
    columns["position"] = [
        None if is_date else each for is_date, each in zip(dated, columns["onset"], strict=True)
    ]
    for name in TIMES:
        ticks = [
            each if is_date else None for is_date, each in zip(dated, columns[name], strict=True)
        ]
        columns[name] = np.array(ticks, "M8[ns]").astype("M8[us]").astype("M8[ns]")
    variables = FINDING_VARIABLES | {"position": ("finding", np.float64, "onset, if it is no date")}
    zones = {own.zone for own in machines.values()}
    about = {"title": "Findings of a plant"} | (
        {ZONE: min(zones)} if len(zones) == 1 and all(zones) else {}
    )
    return built("findings", variables, columns, "", about)
