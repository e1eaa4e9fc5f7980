"""Recognise the rows among a table's data that are not samples: titles, footers, blanks."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import tidy_name
from cnflow.readers.spelling.numbers import is_text, matching, trimmed
from cnflow.readers.table import Header
from cnflow.readers.time.clocks import Clock, Numbers

# More rows than this, with numbers but no readable time, are not a footer but lost samples.
_FOOTER_ROWS, _FOOTER_SHARE = 20, 0.02
_VALUE = f"{cells.NUMBER}|{cells.WITH_SUFFIX}|(?i:{'|'.join(cells.TRUE + cells.FALSE)})"
_SUMMARY = (
    r"(?i:(grand )?(totals?|sum|summe|mean|avg|average|mittel\w*|median|min|minimum|max|maximum|"
    r"std\w*|count|rows|records|end)\b.*|#.*\s.*)"
)


class OtherRows:
    def __init__(
        self,
        header: Header,
        sample: pa.Table,
        kinds: list[str],
        columns: list[int],
        clock: Clock | None,
    ) -> None:
        self._header, self._clock = header, clock
        self._numeric = [i for i in columns if kinds[i] == "number"]
        # Where the data are indented by an empty column, a row with text there is not data.
        unnamed = not header.titles[0] and is_text(sample.column(0))
        self._indented = unnamed and 2 * matching(trimmed(sample.column(0)), "").sum() > len(sample)
        self._rows = self._skipped = self._untimed = 0
        self._example = self._untimed_example = self._other_headings = ""

    def keep(
        self, piece: pa.Table, timed: np.ndarray | None, times: list[np.ndarray]
    ) -> np.ndarray:
        """Which rows are samples. `timed` and `times` are what the clock, if any, made of them."""
        keep = self._look_like_samples(piece) if timed is None else timed
        if self._indented:
            keep = keep & ~matching(trimmed(piece.column(0)), r".*\pL.*")
        if not keep.all():
            self._examine(piece.filter(~keep))
        if isinstance(self._clock, Numbers):
            keep = self._before_another_table(piece, keep, times[0])
        self._rows += int(keep.sum())
        return keep

    def _before_another_table(
        self, piece: pa.Table, keep: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """The samples end where new headings are followed by numbers that time has passed."""
        assert self._clock is not None
        end = 0 if self._other_headings else len(keep)
        rows, kept = np.flatnonzero(~keep[:end]), np.flatnonzero(keep)
        if len(rows) and len(kept):
            texts = [
                trimmed(piece.column(i).take(rows)) for i in self._clock.columns + self._numeric[:2]
            ]
            for k in np.flatnonzero(np.logical_and.reduce([matching(t, r"\pL.*") for t in texts])):
                words, after = [each[k].as_py() for each in texts], np.searchsorted(kept, rows[k])
                new = not any(word in self._header.context for word in words)
                if new and 0 < after < len(kept) and times[kept[after]] < times[kept[after - 1]]:
                    end, self._other_headings = rows[k], listed(words)
                    break
        return keep & (np.arange(len(keep)) < end) if end < len(keep) else keep

    def _look_like_samples(self, piece: pa.Table) -> np.ndarray:
        columns = [piece.column(i) for i in self._numeric]
        if not columns or not is_text(columns[0]):  # Arrow has parsed them, so there are no words
            if len(columns) < 2 or not all(column.null_count for column in columns):
                return np.ones(len(piece), bool)
            # A row that is blank throughout is spacing; NaN, unlike a blank, is a missing sample.
            return np.any([each.is_valid().to_numpy() for each in columns], 0)
        keep = matching(trimmed(columns[0]), _VALUE)
        doubtful = np.flatnonzero(~keep)
        for column in columns:
            keep[doubtful] |= matching(trimmed(column.take(doubtful)), f"{_VALUE}|{cells.MISSING}")
        keep[doubtful] &= ~matching(trimmed(columns[0].take(doubtful)), _SUMMARY + r"|[-=_*]{4,}")
        return keep

    def _examine(self, rows: pa.Table) -> None:
        own = [*(self._clock.columns if self._clock else [0]), *self._numeric]
        texts = {i: trimmed(rows.column(i)) for i in own}
        said = np.any([pc.binary_length(each).to_numpy() > 0 for each in texts.values()], 0)
        self._skipped += int(said.sum())
        if said.any() and not self._example:
            first = (each[said.argmax()].as_py() for each in texts.values())
            self._example = " ".join(filter(None, first))[:40]
        self._check_repeated_names(texts)
        if self._clock is not None and self._numeric:
            numbers = sum(matching(texts[i], cells.NUMBER).astype(int) for i in self._numeric)
            untimed = np.flatnonzero(2 * numbers > len(self._numeric))
            if len(untimed) and not self._untimed:
                self._untimed_example = " ".join(
                    texts[i][untimed[0]].as_py() for i in self._clock.columns
                )
            self._untimed += len(untimed)

    def _check_repeated_names(self, texts: dict[int, pa.Array]) -> None:
        """Exports joined end to end repeat the header, and the columns may have moved."""
        titles = self._header.titles
        known = pa.array([title for title in titles if title], pa.string())
        named = np.sum([np.asarray(pc.is_in(each, known)) for each in texts.values()], 0)
        for row in np.flatnonzero(named >= 2)[:1000]:
            for i, each in texts.items():
                if titles[i] and (cell := each[row].as_py()) and tidy_name(cell) != titles[i]:
                    raise InputError(
                        f"a second header has {cell!r} where the first has {titles[i]!r}; "
                        "split the file there, and give both parts"
                    )

    def report(self, reading: Reading) -> None:
        if self._untimed > min(self._rows, max(_FOOTER_ROWS, _FOOTER_SHARE * self._rows)):
            raise InputError(
                f"{counted(self._untimed, 'row')} with numbers have no time that cnflow can read, "
                f"such as {self._untimed_example!r}; give "
                f"{how_to_give('time_format', 'PATTERN')}, or {how_to_give('time', 'NAME|none')}"
            )
        if self._other_headings:
            reading.note(f"skipped a further table, headed {self._other_headings}, to the end")
        if self._skipped:
            what = "no time" if self._clock else "no samples"
            reading.note(
                f"skipped {counted(self._skipped, 'row')} with {what}, such as {self._example!r}"
            )
