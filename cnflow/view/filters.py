"""The view's filters, and the lines of ``plant.toml`` that do the same."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from cnflow.display.signals import machines_of

_UNNAMED = '""  # fill in the name of its machine'


class Filters(NamedTuple):
    order: list[int]
    min_severity: float
    min_jump: list[tuple[int, int, float]]  # channel index, order and size

    def passing(self, knots: xr.Dataset) -> np.ndarray:
        """Whether each knot passes, by the rules of ``cn.detect``."""
        order, channel = knots["order"].values, knots["channel_index"].values
        passes = np.isin(order, self.order) & ~(knots["severity"].values < self.min_severity)
        size = np.abs(knots["jump"].values)
        for index, of_order, least in self.min_jump:
            passes &= (channel != index) | (order != of_order) | (size >= least)
        return passes

    def toml(self, knots: xr.Dataset, shown: list[int], offered_orders: list[int]) -> str:
        """What differs from the view as it opens, for the machines of the `shown` channels.

        Each machine has a table under its own name, so the lines may stand anywhere below it.
        """
        if not self.order:
            return "# Choose at least one kind of knot."
        general = [f"order = {self.order}"] if self.order != offered_orders else []
        general += [f"min_severity = {self.min_severity:.6g}"] if self.min_severity else []
        machines = machines_of(knots)
        lines = {machines[index]: list(general) for index in shown}
        for index in sorted({index for index, _, _ in self.min_jump}):
            sizes = [f"{order} = {least:.6g}" for i, order, least in self.min_jump if i == index]
            key = f"channels.{_quoted(knots['channel_id'].values[index])}.min_jump"
            lines.setdefault(machines[index], list(general)).append(
                f"{key} = {{ {', '.join(sizes)} }}"
            )
        return "\n\n".join(
            "\n".join(["[[machine]]", f"name = {_quoted(name) if name else _UNNAMED}", *own])
            for name, own in lines.items()
            if own
        )


def _quoted(name: str) -> str:
    """JSON's escapes are TOML's, which also wants one for DEL."""
    return json.dumps(str(name), ensure_ascii=False).replace("\x7f", "\\u007f")
