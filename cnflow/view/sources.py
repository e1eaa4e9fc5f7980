"""From what a user names to knots and their signals."""

import os
from collections.abc import Sequence
from typing import Any

import h5py
import xarray as xr

from cnflow.channels.groups import with_channels
from cnflow.display.recordings import as_function, recordings_of
from cnflow.errors import OptionError
from cnflow.readers import open_recording
from cnflow.results import open_knots
from cnflow.results.copies import LEASE, local_copy
from cnflow.results.folder import machine_folders
from cnflow.results.layout import SAMPLE_COUNTS
from cnflow.results.selection import select
from cnflow.storage.netcdf_lock import NETCDF_LOCK
from cnflow.storage.paths import Place, user_place
from cnflow.storage.remote import listing
from cnflow.storage.urls import Url
from cnflow.view.scene import Scene


def scene_of(source: Any, recordings: Any) -> Scene:
    """The arguments are those of `open_view`."""
    if isinstance(source, str | os.PathLike):
        if recordings is None:
            return scene_of_files([os.fspath(source)], {}, (), {})
        source = open_knots(source)
    if not isinstance(source, xr.Dataset | xr.DataArray):
        source = open_recording(source)
    if "channel_name" not in source.coords:
        if recordings is not None:
            raise OptionError("with recordings, the first argument must be their knot table")
        source, recordings = source.cn.detect(), source
    return Scene(source, as_function(recordings, source))


def scene_of_files(
    files: Sequence[str], read: dict[str, Any], moved: Sequence[str], selection: dict[str, Any]
) -> Scene:
    """Stored results, or a recording that is detected now. `selection` is for `open_knots`."""
    if len(files) == 1 and _holds_results(path := user_place(files[0])):
        if read:
            raise OptionError(f"{path} holds results, whose recordings are read as they were then")
        knots = open_knots(path, **selection)
        return Scene(knots, recordings_of(knots, path, moved))
    if moved:
        raise OptionError(f"--recording goes with results, but {files[0]} holds none")
    recording = with_channels(open_recording(list(files), **read), selection.get("channel"))
    chosen = (selection.get(key) for key in ("machine", "channel", "start", "end"))
    knots = select(recording.cn.detect(), *chosen)
    return Scene(knots, as_function(recording, knots))


def _holds_results(path: Place) -> bool:
    if isinstance(path, Url):
        names = {} if path.is_database else listing(path)
        if "" in names and path.suffix.lower() == ".nc":
            with local_copy(path) as copy:
                return _holds_results(copy)
        return any(name.endswith((SAMPLE_COUNTS, LEASE)) for name in names)
    if path.is_dir():
        return bool(machine_folders(path))
    try:
        with NETCDF_LOCK, h5py.File(path, locking=False) as file:
            return "cnflow_format_version" in file.attrs
    except OSError:  # a recording in another format; its reader will say if not
        return False
