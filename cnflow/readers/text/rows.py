"""One line of delimited text, and what its cells hold."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property

from cnflow.readers.limits import MAX_COLUMNS
from cnflow.readers.spelling.cells import Kind, kind_of

SPACES = " "  # as a delimiter: any run of blanks


@dataclass
class Row:
    line: str
    delimiter: str

    @cached_property
    def cells(self) -> list[str]:
        if self.delimiter == SPACES:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', self.line)]
        if '"' not in self.line:
            return self.line.split(self.delimiter)
        try:
            return next(csv.reader([self.line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return self.line.split(self.delimiter)

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind_of(cell) for cell in self.cells[: MAX_COLUMNS + 1]]

    def kind(self, column: int) -> Kind:
        return self.kinds[column] if column < len(self.kinds) else Kind.BLANK

    @property
    def is_blank(self) -> bool:
        return all(kind is Kind.BLANK for kind in self.kinds)
