"""Tables as the bytes of their files, for workers, which need not see a results folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import xarray as xr

from cnflow.errors import InputError
from cnflow.results.netcdf import read_table, write_knots
from cnflow.results.refusals import NewerFormatError


class DamagedError(Exception):
    """Its argument names a stored file that cannot be read."""


class Copy(NamedTuple):
    name: str
    content: bytes

    @contextmanager
    def opened(self) -> Iterator[Path]:
        with TemporaryDirectory(prefix="cnflow-") as folder:
            (path := Path(folder, "copy.nc")).write_bytes(self.content)
            with blaming(self.name):
                yield path

    def table(self, kind: str) -> xr.Dataset:
        with self.opened() as path:
            return read_table(path, (kind,))


def encoded(table: xr.Dataset) -> bytes:
    """The file that `write_knots` makes of a table."""
    with TemporaryDirectory(prefix="cnflow-") as folder:
        write_knots(table, path := Path(folder, "table.nc"))
        return path.read_bytes()


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn the failure to read a file into a `DamagedError`, if the file is at fault."""
    try:
        yield
    except InputError as error:
        out_of_reach = (getattr(error.__cause__, "errno", None) or 0) > 0  # and so perhaps sound
        if out_of_reach or isinstance(error, NewerFormatError):
            raise
        raise DamagedError(name) from None
