"""The view's filters, and the lines of ``plant.toml`` that do the same."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from cnflow.display.signals import machines_of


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

    def toml(self, knots: xr.Dataset, offered_orders: list[int]) -> str:
        """Only what differs from the view as it opens."""
        if not self.order:
            return "# Choose at least one kind of knot."
        general = [f"order = {self.order}"] if self.order != offered_orders else []
        general += [f"min_severity = {self.min_severity:.6g}"] if self.min_severity else []
        tables = ["\n".join(["[detect]", *general])] if general else []
        for index in sorted({index for index, _, _ in self.min_jump}):
            sizes = [f"{order} = {least:.6g}" for i, order, least in self.min_jump if i == index]
            machine = machines_of(knots)[index]
            tables.append(
                f"# below {f'the machine {_quoted(machine)}' if machine else 'its [[machine]]'}\n"
                f"[machine.channels.{_quoted(knots['channel_id'].values[index])}]\n"
                f"min_jump = {{ {', '.join(sizes)} }}"
            )
        return "\n\n".join(tables)


def _quoted(name: str) -> str:
    """JSON's escapes are TOML's, which also wants one for DEL."""
    return json.dumps(str(name), ensure_ascii=False).replace("\x7f", "\\u007f")
