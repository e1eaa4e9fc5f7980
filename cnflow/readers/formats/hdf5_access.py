"""Open an HDF5 file beside a logger that is writing it, and take only what lies in it."""

import ctypes
import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from cnflow.errors import BusyInputError
from cnflow.readers.reading import unknown_packing_error
from cnflow.storage.netcdf_lock import NETCDF_LOCK

_OPEN_FOR_WRITING, _IN_SWMR_MODE = 1, 4  # flags of the superblock
_READ_ATTEMPTS = 30  # which take about a second


def beside_a_writer(path: Path) -> h5py.File:
    """Open with no lock, which would make the logger's writes fail."""
    if not _flags(path) & _IN_SWMR_MODE:
        return h5py.File(path, "r", locking=False)
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, False)
    access.set_fclose_degree(h5py.h5f.CLOSE_STRONG)
    # In SWMR mode HDF5 waits for a bad checksum to come right, 100 times and each time twice as
    # long, which for a damaged file is for ever. h5py has no call that sets that number.
    library = ctypes.CDLL("hdf5" if sys.platform == "win32" else h5py.h5p.__file__)
    library.H5Pset_metadata_read_attempts(ctypes.c_int64(access.id), _READ_ATTEMPTS)
    mode = h5py.h5f.ACC_RDONLY | h5py.h5f.ACC_SWMR_READ
    return h5py.File(h5py.h5f.open(os.fsencode(path), mode, access))


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with NETCDF_LOCK:
        try:
            file = beside_a_writer(path)
        except OSError as error:
            if "already open" not in str(error):
                raise
            cause = (
                "another program is writing it; try again later, or after a crash run h5clear -s"
            )
            raise BusyInputError(errno.EAGAIN, cause, str(path)) from None
        with file:
            yield file


def is_being_written(path: Path) -> bool:
    return bool(_flags(path) & _OPEN_FOR_WRITING)


def _flags(path: Path) -> int:
    """The superblock has had them since its third version."""
    with path.open("rb") as file:
        start = file.read(12)
    return start[11] if len(start) == 12 and start.startswith(b"\x89HDF") and start[8] >= 3 else 0


def is_stored_here(dataset: h5py.Dataset) -> bool:
    return not dataset.external and not dataset.is_virtual and dataset.id.get_storage_size() > 0


def check_filters(dataset: h5py.Dataset) -> None:
    storage = dataset.id.get_create_plist()
    for number, _, _, name in map(storage.get_filter, range(storage.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise unknown_packing_error(
                f"HDF5's filter {number} {name.decode(errors='replace')}".strip()
            )
