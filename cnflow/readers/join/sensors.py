"""Files that cover the same time hold different channels: name each after its file or folder.

The name is the first of these that tells the files apart: the folder, the file's name, or both.
Dates never count, and nor does a number that only counts a sensor's files: ``inlet_001.csv`` and
``outlet_001.csv`` give ``inlet`` and ``outlet``, but ``TT401.csv`` gives ``TT401``.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import dask
import numpy as np
import pandas as pd

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.join.batch_parts import gather_dealt_rows
from cnflow.readers.join.combine import Part, by_owners, rows_before, starts_afresh
from cnflow.readers.options import ReadOptions, how_to_give
from cnflow.readers.reading import distinct
from cnflow.readers.spelling.names import is_key_name, is_value_name

_SHARED_ROWS = 0.25  # of either file; a smaller overlap is a seam between successive files
_COMPARED_ROWS = 4096
_AGREEING = 0.8  # of the rows in which a value changes, if two files are exports of one signal
_MONTH = (
    r"jan(uary?)?|feb(ruary?)?|mar(ch)?|märz|apr(il)?|ma[yi]|ju[nl][eiy]?|aug(ust)?|"
    r"sep(t|tember)?|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?"
)
_PIECE = re.compile(
    r"(?P<date>(19|20)\d\d[-_.]?[01]\d([-_.]?\d\d([T_ -]?\d\d([-_:.]?\d\d){0,2}Z?)?)?(?!\d)|"
    rf"(?<![a-z])({_MONTH})(?![a-z]))|(?P<number>\d+)|(?P<word>[^\W\d_]+|.)",
    re.IGNORECASE,
)
_NUMBERED_SENSOR = re.compile(r"(?<![a-z])(ch|chan|channel|sensor|probe|axis)[-_ ]?$", re.I)
_UNNAMED = re.compile(r"column_\d+")
_NAME = -1  # the level of a file's own name; folders count from 0

# Where a piece of a path stands: its level, its kind, and which of that kind it is there.
_Place = tuple[int, str, int]
_Pieces = dict[_Place, str]


def tell_apart(options: ReadOptions, parts: list[Part], notes: list[str]) -> None:
    """Put a label before the names of channels that would be spliced though they are not one."""
    if options.overlap == "splice":
        return
    gather_dealt_rows(parts, notes)
    pieces = _pieces([part.file for part in parts])
    _part_unlike_tables(parts, pieces, notes)
    shared = by_owners(parts)
    renamed: dict[tuple[Part, Any], str] = {}
    for group, names in shared.items():
        labels = _labels({part: pieces[part.file] for part in group}, names, options)
        if len(set(labels.values())) > 1:
            renamed |= {
                (part, name): f"{label}.{name}".removeprefix(".")
                for part, label in labels.items()
                for name in names
            }
            notes.append(
                f"{listed(names)} in {listed(dict.fromkeys(labels.values()))}: these are different "
                f"channels, named after their files; {how_to_give('overlap', 'splice')} joins them"
            )
    wanted = list(dict.fromkeys(renamed.values()))
    kept = [
        name for own, names in shared.items() for name in names if (own[0], name) not in renamed
    ]
    free = dict(zip(wanted, distinct(wanted, kept), strict=True))
    for part in parts:
        part.variables = {
            free.get(renamed.get((part, name), ""), name): variable
            for name, variable in part.variables.items()
        }


def _part_unlike_tables(parts: list[Part], pieces: dict[str, _Pieces], notes: list[str]) -> None:
    """Columns with no names match only by their place, which means nothing in another layout."""
    unnamed = [part for part in parts if all(map(_UNNAMED.fullmatch, map(str, part.variables)))]
    if len({(frozenset(part.variables), _decade(part)) for part in unnamed}) < 2:
        return
    words = {place for own in pieces.values() for place in own if place[1] in ("word", "key")}
    labels = {part: _label(pieces[part.file], words) for part in unnamed}
    first: dict[str, Part] = {}
    for part, label in labels.items():
        other = first.setdefault(label, part)
        is_dated = part.times.dtype.kind == "M"  # a logger's day with a dead sensor lacks a column
        if other.variables.keys() != part.variables.keys() and not is_dated:
            raise InputError(
                f"{other.file} and {part.file} have different columns, and no names for them; "
                f"open them separately, or give {how_to_give('overlap', 'splice|separate')}"
            )
    if len(first) > 1:
        notes.append(f"files with other columns or rates are other channels: {listed(first)}")
        for part, label in labels.items():
            part.variables = {f"{label}.{n}".lstrip("."): v for n, v in part.variables.items()}


def _decade(part: Part) -> int:
    """Of the step of elapsed times: snapshots of vibration and a log of temperature are unlike."""
    step = (part.last - part.first) / len(part.times) if part.times.dtype.kind == "f" else 0
    return round(np.log10(step)) if step > 0 else 0


def _pieces(files: list[str]) -> dict[str, _Pieces]:
    """Each path below the folder that all share, cut into dates, numbers and words."""
    paths = {file: Path(os.path.normpath(Path(file).absolute())) for file in files}
    levels = zip(*(path.parent.parts for path in paths.values()), strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    found = {}
    for file, path in paths.items():
        stem, suffix = re.findall(
            r"(?s)^(.*?)((?:\.[a-zA-Z]\w{1,6})?(?:\.gz|\.bz2|\.xz)?)$", path.name
        )[0]
        pieces: _Pieces = {}
        for level, text in [*enumerate(path.parent.parts[depth:]), (_NAME, stem)]:
            key, equals, value = text.partition("=")
            if equals and level != _NAME:  # a hive partition
                if is_key_name(key):
                    pieces[level, "key", 0] = unquote(value)
                    continue
                text = unquote(value)
            counts: dict[str, int] = defaultdict(int)
            for match in _PIECE.finditer(text):
                kind = "word" if _NUMBERED_SENSOR.search(text[: match.start()]) else match.lastgroup
                pieces[level, str(kind), counts[str(kind)]] = match[0]
                counts[str(kind)] += 1
        found[file] = pieces | {(_NAME, "suffix", 0): suffix}
    return found


def _label(pieces: _Pieces, kept: set[_Place]) -> str:
    levels: dict[int, str] = defaultdict(str)
    for place, text in pieces.items():
        levels[place[0]] += text if place in kept else ""
    tidy = (re.sub(r"([-_. ])[-_. ]+", r"\1", text).strip("-_. ") for text in levels.values())
    return ".".join(filter(None, tidy))


def _labels(pieces: dict[Part, _Pieces], names: list[Any], options: ReadOptions) -> dict[Part, str]:
    """The least that must be kept of the paths, for no two files under one label to clash."""
    values = defaultdict(set)
    for place, text in (item for own in pieces.values() for item in own.items()):
        values[place].add(text)

    def labelled(kept: set[_Place]) -> dict[Part, str]:
        return {part: _label(own, kept) for part, own in pieces.items()}

    def of_kind(*kinds: str) -> set[_Place]:
        return {place for place in values if place[1] in kinds}

    keys = {place for place in of_kind("key") if len(values[place]) > 1}
    if options.overlap == "separate":
        return labelled(of_kind("key", "word", "number"))
    parts = list(pieces)
    dated = {part.times.dtype.kind == "M" for part in parts}
    if len(parts) < 2 or len(dated) > 1:  # joining refuses a mixture
        return {}
    if dated == {False} and any(starts_afresh(*pair) for pair in pairwise(parts)):
        by_words = labelled(words := keys | of_kind("word"))
        return (
            _with_numbers(pieces, words) if _are_simultaneous(by_words, names) else labelled(keys)
        )
    clash = partial(_first_clash, cache(partial(_differ, names)))
    if (pair := clash(labelled(keys))) is None:
        return labelled(keys)
    _check_autumn(pair, labelled(keys), clash, options)
    folders = {place for place in values if place[0] != _NAME}
    for scope in (folders, values.keys() - folders, values.keys()):
        words, numbers = keys | (of_kind("word") & scope), of_kind("number") & scope
        fewest = sorted(numbers, key=lambda place: (len(values[place]), place))
        for kept in (words, *(words | {each} for each in fewest), words | numbers):
            if all((labels := labelled(kept)).values()) and clash(labels) is None:
                return _checked(pair, _with_numbers(pieces, kept))
    return _checked(pair, labelled(set(values)))


def _with_numbers(pieces: dict[Part, _Pieces], kept: set[_Place]) -> dict[Part, str]:
    """The labels, with those numbers of a tag such as TT401 that all its files share."""
    groups = defaultdict(list)
    for part, own in pieces.items():
        groups[_label(own, kept)].append(part)
    labels: dict[Part, str] = {}
    for group in groups.values():
        own, tag = pieces[group[0]], set()
        for before, place in pairwise(own):
            follows = before in kept and before[0] == place[0] and place[1] == "number"
            if follows and (own[before].isalpha() or _is_tag(own, place)):
                tag |= {place} if all(pieces[p].get(place) == own[place] for p in group) else set()
        labels |= dict.fromkeys(group, _label(own, kept | tag))
    return labels


def _is_tag(pieces: _Pieces, number: _Place) -> bool:
    """Whether it is the number of a name that begins as TT-401 does."""
    name = "".join(text for place, text in pieces.items() if place[0] == number[0])
    return number[2] == 0 and bool(re.match(r"[A-Z]{1,4}[-_ ][1-9]\d\d", name))


def _are_simultaneous(labels: dict[Part, str], names: list[Any]) -> bool:
    """Times from zero do not say. Runs are numbered or lettered; sensors' files are named.

    Then they are sensors if their columns have no names, or if they have the same times.
    """
    lengths = defaultdict(list)
    for part, label in labels.items():
        lengths[label].append(len(part.times))
    alike = len(set(map(tuple, lengths.values()))) == 1 and all(p.attrs is not None for p in labels)
    unnamed = all(is_value_name(str(name)) or _UNNAMED.fullmatch(str(name)) for name in names)
    return any(len(label) > 1 for label in lengths) and (unnamed or alike)


def _first_clash(
    differ: Callable[[Part, Part], bool], labels: dict[Part, str]
) -> tuple[Part, Part] | None:
    """Each file is compared with the one before it, and with the one that reaches furthest."""
    earlier: dict[str, tuple[Part, Part]] = {}
    for part in sorted(labels, key=lambda part: (part.first, part.last)):
        others = earlier.get(labels[part], ())
        for other in others:
            if differ(other, part):
                return other, part
        earlier[labels[part]] = part, max([part, *others], key=lambda each: each.last)
    return None


def _differ(names: list[Any], one: Part, other: Part) -> bool:
    """Whether two files cover the same time, and are not exports of the same samples."""
    low, high = max(one.first, other.first), min(one.last, other.last)
    if low >= high:
        return False
    rows = {p: range(rows_before(p, low, False), rows_before(p, high, True)) for p in (one, other)}
    shared = any(len(own) > _SHARED_ROWS * len(part.times) for part, own in rows.items())
    if not shared or min(map(len, rows.values())) < 2:
        return False
    # The start, the middle and the end, since sensors at rest all read alike.
    for share in (0, 0.5, 1) if len(rows[one]) > _COMPARED_ROWS else (0,):
        start = rows[one].start + int(share * max(len(rows[one]) - _COMPARED_ROWS, 0))
        times, values = _samples(one, start, rows[one].stop, names)
        start = rows_before(other, times[0], False)
        other_times, other_values = _samples(other, start, rows[other].stop, names)
        common, here, there = np.intersect1d(times, other_times, return_indices=True)
        if 2 * len(common) < min(
            len(np.unique(times)), np.sum(np.unique(other_times) <= times[-1])
        ):
            return True
        if any(_disagree(a[here], b[there]) for a, b in zip(values, other_values, strict=True)):
            return True
    return False


def _samples(part: Part, start: int, stop: int, names: list[Any]) -> tuple[Any, list[np.ndarray]]:
    rows = slice(start, min(stop, start + _COMPARED_ROWS))
    values = [part.variables[name].transpose(part.dim, ...)[rows].data for name in names]
    return dask.compute(part.times[rows], values, scheduler="synchronous")


def _disagree(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or not one.size:
        return False
    pair = np.stack([one, other]).astype(float)
    moving = (np.diff(pair, axis=1, prepend=np.inf) != 0).any(0) & np.isfinite(pair).all(0)
    close = np.isclose(pair[0], pair[1], rtol=1e-5, atol=0)[moving]
    return bool(close.sum() < _AGREEING * len(close))


def _check_autumn(
    pair: tuple[Part, Part], labels: dict[Part, str], clash: Callable, options: ReadOptions
) -> None:
    """Files that clash only in one small hour of a Sunday are of one clock that was put back."""
    if options.timezone is not None or pair[1].times.dtype.kind != "M":
        return
    start, hour = pair[1].first, np.timedelta64(1, "h")
    others = {part: label for part, label in labels.items() if abs(part.first - start) >= hour}
    when = pd.Timestamp(start)
    short = min(each.last for each in pair) - start <= hour
    if short and when.weekday() == 6 and when.hour < 4 and others and not clash(others):
        raise InputError(
            f"{pair[0].file} and {pair[1].file} both cover {when:%Y-%m-%d %H:%M}, as when daylight "
            f"saving ends; give {how_to_give('timezone', 'NAME')}, or "
            + how_to_give("overlap", "splice|separate")
        )


def _checked(pair: tuple[Part, Part], labels: dict[Part, str]) -> dict[Part, str]:
    """Where only a number tells labels apart, each must run beside another, or it counts files."""
    spans: dict[str, dict[str, tuple[Any, Any]]] = defaultdict(dict)
    for part, label in labels.items():
        alike = spans[re.sub(r"[\d_. -]+", "", label)]
        first, last = alike.get(label, (part.first, part.last))
        alike[label] = min(first, part.first), max(last, part.last)
    for words, alike in spans.items():
        starts, ends = (np.sort(each) for each in zip(*alike.values(), strict=True))
        # The parts of a batch job are never sensors.
        if len(alike) > 1 and ((starts[1:] >= ends[:-1]).any() or words == "part"):
            raise InputError(
                f"{pair[0].file} and {pair[1].file} cover the same time with different samples, "
                "and their names do not say which files are one sensor's; leave one out, or give "
                + how_to_give("overlap", "splice|separate")
            )
    return labels
