"""Read one file of a plant, in whichever process a task runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from cnflow.readers import open_recording
from cnflow.readers.reading import AmbiguousDatesError
from cnflow.storage.paths import Place
from cnflow.storage.urls import Url
from cnflow.workers.memory import kept

SMALL_BYTES = 2**26  # up to here, plain arrays are quicker than a dask graph


def sharing_copies(run: str, url: Url) -> Url:
    """All stretches of a SQLite file are read from one copy of it."""
    return replace(url, shared=kept(run, ("copies",), dict))


def read(run: str, place: Place, options: Mapping[str, Any], date_order: str | None) -> xr.Dataset:
    """`date_order` is for a file whose own dates leave it open."""
    if isinstance(place, Url) and place.is_database:
        place = sharing_copies(run, place)
    try:
        return open_recording(place, **options)
    except AmbiguousDatesError:
        if date_order is None:
            raise
        return open_recording(place, **options, date_order=date_order)
