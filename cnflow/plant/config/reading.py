"""plant.toml: read and checked in full before any work starts."""

import datetime
import glob
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from cnflow.condition.limits import Limit
from cnflow.condition.windows import checked_every
from cnflow.errors import OptionError
from cnflow.options import DetectOptions, checked_count, checked_number
from cnflow.plant.config.machines import (
    SET_ASIDE_DAYS,
    CycleOptions,
    Machine,
    Plant,
    WindowOptions,
    check_range,
    checked_report,
    checked_store,
    place_of,
)
from cnflow.readers.options import ReadOptions
from cnflow.results.copies import cache_folder
from cnflow.results.layout import machine_folder
from cnflow.storage.paths import Place, user_path
from cnflow.storage.urls import Url, is_url

_DETECT_KEYS = [option.name for option in fields(DetectOptions)]
_READ_KEYS = [option.name for option in fields(ReadOptions)]
_MACHINE_KEYS = [
    *("name", "source", "detect", "channels", "max_age", "look_back", "drop"),
    *("cycles", "windows"),
    *(*_READ_KEYS, *_DETECT_KEYS),
]
_CYCLE_KEYS = ["channel", "starts", "limits", "overhauls", "given"]
_WINDOW_KEYS = ["every", "given", "limits"]
_DROP_KEYS = ["start", "end", "channels"]
_PLANT_KEYS = [
    *("output", "schedule", "cluster", "tls", "machines_at_once", "report", "report_days"),
    *("max_age", "set_aside_days", "table", "notify", "storage", "detect", "machine"),
]
_TLS_KEYS = ["ca_file", "cert", "key"]
_LONGEST_FOLDER_NAME = 255  # bytes, on common file systems


def read_plant(path: str | os.PathLike[str]) -> Plant:
    """Read and check a plant.toml, or raise `OptionError` naming the key and the remedy."""
    path = user_path(path)
    with _at(str(path)):
        try:
            content = path.read_bytes()
            given = tomllib.loads(content.decode(json.detect_encoding(content)))  # by its mark
        except OSError as error:
            raise OptionError(f"{error.strerror}; give the path of a plant.toml") from None
        except UnicodeDecodeError as error:
            line = content[: error.start].count(b"\n") + 1
            raise OptionError(f"line {line} is not UTF-8; save the file as UTF-8") from None
        except ValueError as error:
            raise OptionError(f"{error}; correct it to TOML") from None
        return _plant(given, path.parent.resolve() / path.name)


def _plant(given: dict[str, Any], path: Path) -> Plant:
    base = path.parent

    def place(table: Mapping[str, Any], key: str) -> Place | None:
        return place_of(_text(key, table[key]), base, storage) if key in table else None

    _table(given, _PLANT_KEYS)
    with _at("[storage]"):
        storage = _storage(given.get("storage", {}))
    output, remote, table = place(given, "output") or base / "results", None, place(given, "table")
    if table and f"{output}/".startswith(f"{table}/"):
        raise OptionError(f"table is {table}, which holds the results too; give it its own folder")
    if isinstance(output, Url):
        remote, output = checked_store(output), cache_folder(output.text)
    for key, folder in (("output", output), ("table", table)):
        if isinstance(folder, Path) and folder.exists() and not folder.is_dir():
            raise OptionError(f"{key} is the file {folder}; give a folder")
    with _at("[detect]"):
        defaults = _detect_options(given.get("detect", {}), {})
    with _at("[tls]"):
        tls = _table(given.get("tls", {}), _TLS_KEYS)
        for key in _TLS_KEYS if tls else []:
            if not isinstance(file := place(tls, key), Path) or not file.is_file():
                raise OptionError(f"{key} names no file; give ca_file, cert and key as PEM files")
    entries = given.get("machine")
    if not isinstance(entries, list) or not entries:
        raise OptionError("there is no [[machine]]; add one with a name and a source")
    machines: dict[str, Machine] = {}
    max_age = _duration("max_age", given) if "max_age" in given else None
    days_aside = checked_count(
        "set_aside_days", given.get("set_aside_days", SET_ASIDE_DAYS), 1, 36_500
    )
    for number, entry in enumerate(_with_additions(entries), 1):
        with _at(f"machine {entry.get('name', number) if isinstance(entry, dict) else number!r}"):
            machine = _machine(entry, base, output, defaults, storage)
            machine = replace(machine, max_age=machine.max_age or max_age, table=table)
            if remote:
                copy = cache_folder(remote.text, machine.name)
                machine = replace(machine, output=copy, remote=remote)
            if machines.setdefault(machine.name.casefold(), machine) is not machine:
                raise OptionError("an earlier machine has this name; give each its own")
    days = given.get("report_days")
    if days is not None and not checked_number("report_days", days):
        raise OptionError("report_days is 0; give more, or leave it out to report everything")
    at_once = given.get("machines_at_once")
    names = tuple(machine.name for machine in machines.values())
    return Plant(
        path=path,
        output=output,
        machines=tuple(
            replace(machine, set_aside_days=days_aside, plant=str(path), neighbours=names)
            for machine in machines.values()
        ),
        schedule=_schedule(given["schedule"]) if "schedule" in given else None,
        cluster=_cluster(given["cluster"]) if "cluster" in given else None,
        tls={key: str(place(tls, key)) for key in tls},
        machines_at_once=at_once
        if at_once is None
        else checked_count("machines_at_once", at_once, 1, 256),
        report=checked_report(place(given, "report")),
        report_days=days,
        remote=remote,
        table=table,
        storage=storage,
        notify=_notify(given.get("notify", [])),
    )


def _with_additions(entries: list[Any]) -> list[Any]:
    """A [[machine]] with an earlier one's name and no source adds its keys to that one."""
    merged: list[Any] = []
    for entry in entries:
        names = [each.get("name") if isinstance(each, dict) else None for each in merged]
        if isinstance(entry, dict) and "source" not in entry and entry.get("name", "") in names:
            _update(merged[names.index(entry.get("name", ""))], entry)
        else:
            merged.append(entry)
    return merged


def _update(table: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        earlier = table.pop(key, None)  # of two patterns the later wins, so this one moves last
        if isinstance(earlier, dict) and isinstance(value, dict):
            _update(earlier, value)
            value = earlier
        table[key] = value


def _notify(given: Any) -> tuple[Url, ...]:
    """No message may repeat a value here, which is often a token."""
    targets = given if isinstance(given, list) else [given]
    if not all(map(is_url, targets)):
        raise OptionError('notify must be a list of Apprise URLs, such as ["mailto://..."]')
    return tuple(map(Url, targets))


def _storage(given: Any) -> dict[str, Any]:
    """No message may repeat a value here, which could be a key."""
    if not isinstance(given, dict) or not all(isinstance(e, dict) for e in given.values()):
        raise OptionError("give the options of each kind of store apart, as under [storage.s3]")
    return given


def _machine(
    entry: Any, base: Path, output: Path, defaults: dict[str, Any], storage: dict[str, Any]
) -> Machine:
    entry = _table(entry, _MACHINE_KEYS)
    for key in ("name", "source"):
        if not entry.get(key):
            raise OptionError(f'{key} is missing; add {key} = "..."')
    name = _text("name", entry["name"])
    parts = re.split(r"[/\\]", name)
    if not parts[0] or {".", ".."} & set(parts):
        raise OptionError(
            "the name is a path; it names a folder inside output, so give a plain one"
        )
    if len(machine_folder(output, name).name.encode()) > _LONGEST_FOLDER_NAME:
        raise OptionError("the name is too long for a folder; shorten it")
    sources = entry["source"] if isinstance(entry["source"], list) else [entry["source"]]
    read = {key: entry[key] for key in _READ_KEYS if key in entry}
    ReadOptions.checked(read)
    own = _table(entry.get("detect", {}), _DETECT_KEYS)
    own = own | {key: entry[key] for key in _DETECT_KEYS if key in entry}
    detect = defaults | _detect_options(own, defaults)
    channels = {}
    for pattern, options in _table(entry.get("channels", {})).items():
        with _at(f"channels.{pattern!r}"):
            channels[pattern] = _detect_options(options, detect)
    texts = [_text("source", each) for each in sources]
    source = tuple(
        Url(t, storage=storage) if is_url(t) else _absolute_pattern(base, t) for t in texts
    )
    with _at("drop"):
        ranges = entry.get("drop", [])
        drop = tuple(map(_drop, ranges if isinstance(ranges, list) else [ranges]))
    max_age = _duration("max_age", entry) if "max_age" in entry else None
    with _at("cycles"):
        cycles = _cycles(entry.get("cycles", False))
    with _at("windows"):
        windows = _windows(entry.get("windows", True))
    machine = Machine(name, source, output, read, detect, channels, drop, max_age, cycles, windows)
    if "look_back" in entry:
        return replace(machine, look_back=_duration("look_back", entry))
    return machine


def _cycles(given: Any) -> CycleOptions | None:
    if isinstance(given, bool):
        return CycleOptions() if given else None
    given = _table(given, _CYCLE_KEYS)
    channel, starts = (_text(k, given[k]) if k in given else None for k in ("channel", "starts"))
    if channel and starts:
        raise OptionError("starts and channel both say where cycles begin; give one of them")
    days = given.get("overhauls", [])
    overhauls = tuple(map(_time, days if isinstance(days, list) else [days]))
    for overhaul in overhauls:
        check_range(overhaul, None)
    return CycleOptions(channel, starts, _limits(given), overhauls, _loads(given))


def _windows(given: Any) -> WindowOptions | None:
    if isinstance(given, bool):
        return WindowOptions() if given else None
    checked_every(_table(given, _WINDOW_KEYS).get("every"), "M")
    return WindowOptions(given.get("every"), _loads(given), _limits(given))


def _limits(given: dict[str, Any]) -> dict[str, Any]:
    for name, limit in (limits := _table(given.get("limits", {}))).items():
        Limit.parsed(name, limit)
    return limits


def _loads(given: dict[str, Any]) -> tuple[str, ...] | None:
    names = given.get("given", [])
    return tuple(_text("given", e) for e in (names if isinstance(names, list) else [names])) or None


def _time(given: Any) -> Any:
    return given.isoformat() if isinstance(given, datetime.date) else given


def _drop(given: Any) -> tuple[Any, Any, tuple[str, ...]]:
    given = _table(given, _DROP_KEYS)
    if not {"start", "end"} <= given.keys():
        raise OptionError("start or end is missing; give both, so that no more goes than you mean")
    start, end = _time(given["start"]), _time(given["end"])
    check_range(start, end)
    channels = given.get("channels", "*")
    patterns = channels if isinstance(channels, list) and channels else [channels]
    return start, end, tuple(_text("channels", each) for each in patterns)


def _duration(key: str, table: Mapping[str, Any]) -> float:
    """In seconds. A bare number is refused, since nobody could tell its unit."""
    given = table[key]
    if isinstance(given, str) and re.fullmatch(r"(\s*\d+(\.\d+)?\s*[a-zA-Z]+)+\s*", given):
        with suppress(ValueError, OverflowError):
            if seconds := pd.Timedelta(re.sub(r"d\b", "D", given)).total_seconds():
                return seconds
    raise OptionError(f'{key} is {given!r}; give a duration such as "90min", "6h" or "2d"')


def _absolute_pattern(base: Path, source: str) -> str:
    path = user_path(source)
    if (base / path).exists() or not re.search(r"[*?[]", source):
        return str(base / path)
    return str(Path(glob.escape(str(base))) / path)  # brackets in `base` are no pattern


def _detect_options(given: Any, inherited: dict[str, Any]) -> dict[str, Any]:
    options = dict(_table(given, _DETECT_KEYS))
    if isinstance(jumps := options.get("min_jump"), dict):  # TOML's keys are always text
        options["min_jump"] = {int(k) if k.isdecimal() else k: v for k, v in jumps.items()}
    DetectOptions.checked(**inherited | options)
    return options


def _schedule(given: Any) -> str:
    from prefect.schedules import Cron

    try:
        Cron(_text("schedule", given))
    except ValueError:
        raise OptionError(f'schedule is {given!r}; give a cron line such as "15 * * * *"') from None
    return given


def _cluster(given: Any) -> str:
    if not re.fullmatch(r"((tcp|tls)://)?[^/\s]+:\d{1,5}", _text("cluster", given)):
        raise OptionError(f'cluster is {given!r}; give an address such as "tcp://scheduler:8786"')
    return given


def _table(given: Any, keys: list[str] | None = None) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise OptionError(f"{given!r} stands where a table belongs; give keys under a [heading]")
    for key in given:
        if keys is not None and key not in keys:
            raise OptionError(f"unknown key {key!r}; {_remedy(key, keys)}")
    return given


def _remedy(key: str, keys: list[str]) -> str:
    homes = {
        "[detect]": _DETECT_KEYS,
        "a [[machine]]": _MACHINE_KEYS,
        "the file's top": _PLANT_KEYS,
    }
    for home, its_keys in homes.items():
        if key in its_keys:
            return f"move it to {home}"
    nearest = get_close_matches(key.lower(), keys, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(keys)}"


def _text(key: str, given: Any) -> str:
    if not isinstance(given, str) or not given.strip() or not given.isprintable():
        raise OptionError(
            f"{key} is {given!r}; give printable text in quotes, single ones round a Windows path"
        )
    return given


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except OptionError as error:
        raise OptionError(f"{place}: {error}") from None
