"""Values with units, as pint has them. pint is imported only to convert between two spellings."""

import re
from typing import Any

import xarray as xr

from cnflow.errors import OptionError

_CF_POWER = re.compile(r"(?<=[A-Za-z)])(-?\d)(?!\w)")  # as in "m s-2"
_GAUGE = re.compile(r"\b([mk]?bar|psi|[kM]?Pa) ?\(?[ag]\b\)?")  # a difference is the same in both


def quantity_in(value: Any) -> Any:
    """The quantity that `value` is or holds; None if there is none."""
    variable = value.variable if isinstance(value, xr.DataArray) else value
    # Asking for `data` would load a variable that is still in its file.
    held = variable._data if isinstance(variable, xr.Variable) else value
    return held if hasattr(held, "magnitude") and hasattr(held, "units") else None


def without_quantity(variable: xr.Variable) -> xr.Variable:
    """Plain numbers, with their units as an attribute."""
    if (quantity := quantity_in(variable)) is None:
        return variable
    attrs = variable.attrs | {"units": f"{quantity.units:~C}"}
    return xr.Variable(variable.dims, quantity.magnitude, attrs)


def units_of(value: Any) -> Any:
    """A quantity's units, or a DataArray's attribute; "" if there are none."""
    quantity = quantity_in(value)
    return getattr(value, "attrs", {}).get("units") or "" if quantity is None else quantity.units


def scale_between(given: Any, units: str) -> float | None:
    """What a difference in the `given` units is multiplied by; None if they do not convert."""
    try:
        import pint
    except ImportError:
        raise OptionError(f"converting {given!r} to {units!r} needs pint; install it") from None
    if isinstance(given, str):
        make, given = pint.get_application_registry().Quantity, _for_pint(given)
    else:
        make = given._REGISTRY.Quantity  # the user's, which may know more units
    try:
        # A difference of 1 °C is one of 1 K, and not of 274.15 K.
        ours, theirs = (make(1, each) - make(0, each) for each in (given, _for_pint(units)))
        return float(ours.m_as(theirs.units))
    except Exception:  # pint's parser raises many kinds
        return None


def _for_pint(units: str) -> str:
    return _CF_POWER.sub(r"**\1", _GAUGE.sub(r"\1", units))
