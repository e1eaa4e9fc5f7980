"""``xr.open_dataset(path, engine="cnflow")``: `open_recording` as a backend of xarray."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class RecordingBackend(BackendEntrypoint):
    """It is never guessed, so that xarray goes on opening other files as it did."""

    description = "Open machine recordings: CSV and other tables, TDMS, MDF, historians and more"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        from cnflow.readers import open_recording  # xarray imports every backend to list them

        data = open_recording(filename_or_obj, **options)
        data = data.drop_vars(drop_variables or (), errors="ignore")
        variables = {name: _on_demand(each) for name, each in data.variables.items()}
        coords = xr.Coordinates({name: variables.pop(name) for name in data.coords}, indexes={})
        return xr.Dataset(variables, coords, data.attrs)


class _Samples(BackendArray):
    """xarray chunks a backend's arrays itself, so they may not be dask's."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self._array[key].compute(scheduler="synchronous")  # a cluster may be running us


def _on_demand(variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None:
        return variable
    samples = indexing.LazilyIndexedArray(_Samples(variable.data))
    encoding = {"preferred_chunks": dict(variable.chunksizes)}
    return xr.Variable(variable.dims, samples, variable.attrs, encoding)
