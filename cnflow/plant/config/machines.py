"""A plant and its machines as configured, and the checks of what a run may still change."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cnflow.errors import OptionError
from cnflow.options import DetectOptions
from cnflow.patterns import Patterns, matching, named_by
from cnflow.report import REPORT_SUFFIXES
from cnflow.results.layout import AXIS_NAMES, machine_folder
from cnflow.results.selection import tick_range
from cnflow.storage.paths import Place, user_path
from cnflow.storage.placeholders import Blocks
from cnflow.storage.urls import Url, is_url

SET_ASIDE_DAYS = 30
_LOOK_BACK = 3600.0  # seconds


@dataclass(frozen=True)
class CycleOptions:
    channel: str | None = None
    starts: str | None = None
    limits: dict[str, float | str] = field(default_factory=dict)
    overhauls: tuple[Any, ...] = ()
    given: tuple[str, ...] | None = None


@dataclass(frozen=True)
class WindowOptions:
    every: str | float | None = None
    given: tuple[str, ...] | None = None
    limits: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class Machine:
    """One ``[[machine]]``, with the plant's defaults filled in."""

    name: str
    source: tuple[str | Url, ...]  # absolute paths and patterns
    output: Path  # the plant's; or if that is `remote`, where this machine's copy lies
    read: dict[str, Any] = field(default_factory=dict)
    detect: dict[str, Any] = field(default_factory=dict)
    channels: dict[str, dict[str, Any]] = field(default_factory=dict)  # pattern: options
    drop: tuple[tuple[Any, Any, tuple[str, ...]], ...] = ()  # start, end and channel patterns
    max_age: float | None = None  # seconds
    cycles: CycleOptions | None = None
    windows: WindowOptions | None = WindowOptions()
    set_aside_days: int = SET_ASIDE_DAYS
    plant: str = ""  # the path of its plant.toml
    neighbours: tuple[str, ...] = ()  # the names of all machines there
    look_back: float = _LOOK_BACK
    remote: Url | None = None
    table: Place | None = None  # the plant's

    def revealed(self, blocks: Blocks | None) -> "Machine":
        """With the secrets of its URLs, which only a run looks up."""
        source = tuple(_revealed(each, blocks) for each in self.source)
        remote = self.remote and checked_store(self.remote.revealed(blocks))
        return replace(self, source=source, remote=remote)

    @property
    def folder(self) -> Path:
        return machine_folder(self.output, self.name)

    def channel_options(self, names: list[str]) -> dict[str, DetectOptions]:
        """Each channel's options. Of two patterns that mean it, the later wins."""
        given = dict.fromkeys(names, self.detect)
        for pattern, options in self.channels.items():
            given |= {name: given[name] | options for name in named_by(pattern, names)}
        return {name: DetectOptions.checked(**options) for name, options in given.items()}

    @property
    def max_support(self) -> int:
        return max(
            DetectOptions.checked(**self.detect | options).max_support
            for options in ({}, *self.channels.values())
        )


@dataclass(frozen=True)
class Plant:
    """A checked plant.toml; docs/operations.md explains the keys."""

    path: Path
    output: Path  # or if that is `remote`, where its copy lies
    machines: tuple[Machine, ...]
    schedule: str | None
    cluster: str | None
    tls: dict[str, str]
    machines_at_once: int | None
    report: Place | None
    report_days: float | None
    remote: Url | None
    table: Place | None
    storage: dict[str, Any] = field(repr=False)
    notify: tuple[Url, ...] = field(repr=False)

    def reporting_to(self, report: str | None) -> "Plant":
        if report is None:
            return self
        return replace(self, report=checked_report(place_of(report, Path.cwd(), self.storage)))

    def for_backfill(self, machines: Patterns, start: Any, end: Any) -> "Plant":
        names = matching("machine", [each.name for each in self.machines], machines or None)
        check_range(start, end)
        return replace(self, machines=tuple(m for m in self.machines if m.name in names))


def _revealed(source: str | Url, blocks: Blocks | None) -> str | Url:
    return source.revealed(blocks) if isinstance(source, Url) else source


def checked_store(output: Url) -> Url:
    if output.scheme not in ("", "s3", "s3a"):
        raise OptionError(
            f"output is {output}, but cnflow cannot keep two runs apart on {output.scheme}://, "
            "and they could lose results; give a folder, or an s3:// URL"
        )
    return output


def place_of(text: str, base: Path, storage: Mapping[str, Any]) -> Place:
    return Url(text, storage=storage) if is_url(text) else base / user_path(text)


def check_range(start: Any, end: Any) -> None:
    """The kind of a machine's time axis is not yet known, so any will do."""
    errors = []
    for kind in AXIS_NAMES:
        try:
            tick_range(start, end, kind)
        except OptionError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def checked_report(path: Place | None) -> Place | None:
    if path is not None and path.suffix.lower() not in REPORT_SUFFIXES:
        raise OptionError(f"the report is {path}; end its name in .html")
    return path
