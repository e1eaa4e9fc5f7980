"""Print text that comes from files."""

from collections.abc import Iterable, Iterator, Sequence

import click


def show(lines: Iterable[str]) -> None:
    """Print lines, without the control characters by which a name could steer the terminal."""
    for line in lines:
        click.echo("".join(letter if letter.isprintable() else "?" for letter in line))


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> Iterator[str]:
    """The lines of a table whose first `text_columns` stand left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        yield "  ".join(cells).rstrip()
