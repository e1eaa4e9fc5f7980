"""The detector's options: one definition for Python, the command line and plant.toml."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

from cnflow.errors import OptionError

MAX_ORDER = 3
DEFAULT_ORDER = (0, 1, 2)
DEFAULT_FALSE_ALARM_RATE = 1e-7
DEFAULT_MIN_SEVERITY = None
DEFAULT_MIN_SUPPORT = 5
DEFAULT_MAX_SUPPORT = 4096
# Tiles carry a halo of several supports, so this bounds the memory that one task needs.
LARGEST_SUPPORT = 2**18


@dataclass(frozen=True)
class DetectOptions:
    """Checked options of ``cn.detect``, which documents them. Build one with `checked`."""

    order: tuple[int, ...]
    false_alarm_rate: float
    min_jump: tuple[float, ...]  # one for each order from 0 to MAX_ORDER
    min_severity: float | None
    min_support: int
    max_support: int
    noise_sd: float | None

    @classmethod
    def checked(
        cls,
        order: int | Iterable[int] = DEFAULT_ORDER,
        false_alarm_rate: float = DEFAULT_FALSE_ALARM_RATE,
        min_jump: float | Mapping[int, float] | None = None,
        min_severity: float | None = DEFAULT_MIN_SEVERITY,
        min_support: int = DEFAULT_MIN_SUPPORT,
        max_support: int = DEFAULT_MAX_SUPPORT,
        noise_sd: float | None = None,
    ) -> "DetectOptions":
        """Normalise options as users give them, or raise `OptionError`."""
        if not 0 < checked_number("false_alarm_rate", false_alarm_rate) <= 0.01:
            raise OptionError(
                f"false_alarm_rate is {false_alarm_rate}; give the false knots allowed per "
                "sample, above 0 and at most 0.01, such as 1e-7"
            )
        if noise_sd is not None and checked_number("noise_sd", noise_sd) == 0:
            raise OptionError("noise_sd is 0; leave it out, and noise-free data is recognised")
        if min_severity is not None:
            min_severity = checked_number("min_severity", min_severity)
        min_support = checked_count("min_support", min_support, 3, LARGEST_SUPPORT)
        max_support = checked_count("max_support", max_support, 8, LARGEST_SUPPORT)
        if min_support > max_support:
            raise OptionError(
                f"min_support ({min_support}) is above max_support ({max_support}); "
                "lower the first or raise the second"
            )
        return cls(
            order=checked_orders(order),
            false_alarm_rate=float(false_alarm_rate),
            min_jump=_jump_per_order(min_jump),
            min_severity=min_severity,
            min_support=min_support,
            max_support=max_support,
            noise_sd=None if noise_sd is None else float(noise_sd),
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def checked_number(name: str, value: Any) -> float:
    """`value` as a finite float that is not negative."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise OptionError(f"{name} is {value!r}; give a finite number that is not negative")
    return float(value)


def checked_count(name: str, value: Any, least: int, most: int) -> int:
    """`value` as a whole number from `least` to `most`."""
    value = _plain(value)
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:
        raise OptionError(f"{name} is {value!r}; give a whole number from {least} to {most}")
    return int(value)


def checked_orders(order: Any) -> tuple[int, ...]:
    """One order or several, as a sorted tuple."""
    order = _plain(order)
    several = isinstance(order, Iterable) and not isinstance(order, str)
    orders = list(order) if several else [order]
    if not orders:
        raise OptionError("order is empty; give 0 (steps), 1 (kinks), 2 (curvature) or several")
    return tuple(sorted({checked_count("order", each, 0, MAX_ORDER) for each in orders}))


def _plain(value: Any) -> Any:
    """The number in an array with no dimensions, which is what ``signal.std()`` gives."""
    if any(hasattr(each, "magnitude") for each in (value, getattr(value, "data", None))):
        return value  # a quantity, whose units must not be dropped
    single = getattr(value, "ndim", None) == 0 and value.dtype.kind in "fiu"
    return value.__array__().item() if single else value


def _jump_per_order(min_jump: Any) -> tuple[float, ...]:
    orders = range(MAX_ORDER + 1)
    if not isinstance(min_jump, Mapping):
        return (checked_number("min_jump", 0 if min_jump is None else min_jump),) * len(orders)
    for key in min_jump:
        checked_count("an order in min_jump", key, 0, MAX_ORDER)
    return tuple(checked_number("min_jump", min_jump.get(order, 0)) for order in orders)
