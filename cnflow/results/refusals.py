"""Files that are no results of this cnflow: damaged, foreign, or of a later format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cnflow.errors import InputError
from cnflow.results.table import FORMAT_VERSION


def unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(
        f"{path} cannot be read as a knot table ({cause}); give a .nc file that cnflow wrote"
    )


def check_version(path: Path | str, attrs: Mapping[Any, Any]) -> None:
    """Refuse a file that is not a knot table, or is one of a format yet to come."""
    version = np.ravel(attrs.get("cnflow_format_version", []))
    if version.size != 1 or version.dtype.kind not in "iu":
        raise InputError(f"{path} is not a knot table; make one with `cnflow detect`")
    if version[0] > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version[0]}, and this cnflow reads up to version "
            f"{FORMAT_VERSION}; upgrade cnflow"
        )


class NewerFormatError(InputError):
    """Unlike a damaged result, such a file must never be replaced."""
