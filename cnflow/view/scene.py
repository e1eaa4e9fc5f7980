"""The page, and its questions on knots and signals. Times are floats, as `position` gives them."""

import json
import time
from typing import Any
from urllib.parse import quote

import numpy as np

from cnflow.display import words
from cnflow.display.closeup import samples_in_view
from cnflow.display.findings import Drawing, png, render
from cnflow.display.recordings import position
from cnflow.display.signals import MachineSignals
from cnflow.display.subject import Subject
from cnflow.options import DEFAULT_ORDER
from cnflow.results.table import ANALYSED
from cnflow.view.explanation import explained
from cnflow.view.filters import Filters

_COLUMNS = 1500  # of a signal's envelope
_KNOT_COLUMNS = 200  # of more knots than this, each column shows the first in rank
_PATIENCE = 1.0  # seconds of reading, after which the page gets what there is and asks again


class Scene:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._knots = subject, (knots := subject.knots)
        self._names, self._machines = knots["channel_id"].values, subject.owners
        self._x, self._channel = position(knots["time"].values), knots["channel_index"].values
        self._ranked = subject.ranking.of_channel
        asked = json.loads(knots.attrs.get("cnflow_options", "{}")).get("order", DEFAULT_ORDER)
        self._orders = np.union1d(asked, knots["order"].values).tolist()
        self._signals: dict[str, MachineSignals] = {}
        self._drawings: list[Drawing] = []
        self.page = render("cnflow.view", "view.html", subject, self._link, unfold_cycles=False)

    def picture(self, number: int) -> bytes:
        return png(self._drawings[number])

    def contents(self) -> dict[str, Any]:
        """All that does not depend on the zoom. The channels come by rank."""
        return {
            "span": self._subject.axis.span,
            "has_knots": self._subject.has_knots,
            "dated": self._knots["time"].dtype.kind == "M",
            "unit": self._subject.axis.unit,
            "orders": self._orders,
            "kinds": words.KINDS,
            "colours": words.COLOURS,
            "channels": [self._about(index) for index in self._subject.ranking.channels],
        }

    def window(
        self, channels: list[int], start: float, end: float, filters: dict[str, Any]
    ) -> dict[str, Any]:
        """A panel for each channel. Unless ``complete``, asking again gives more of the signal."""
        chosen = Filters(**filters)
        shown = chosen.passing(self._knots) & (self._x >= start) & (self._x <= end)
        complete = self._survey(channels, start, end)
        panels = []
        for index in channels:
            signals = self._signals[self._machines[index]]
            x, y = signals.outline(self._names[index], start, end)
            rows = self._ranked[index][shown[self._ranked[index]]]
            panels.append(
                {
                    "x": x.tolist(),
                    "y": np.where(np.isnan(y), None, y).tolist(),  # type: ignore[call-overload]
                    "count": len(rows),
                    "knots": self._described(self._spread(rows, start, end)),
                    "remarks": signals.remarks(),
                    **self._clock(index, (start + end) / 2),
                }
            )
        toml = chosen.toml(self._knots, channels, self._orders)
        return {"panels": panels, "complete": complete, "toml": toml}

    def neighbour(
        self, channels: list[int], x: float, row: int, step: int, filters: dict[str, Any]
    ) -> dict[str, Any] | None:
        """The first knot after `x`, or with `step` -1 before it. `row` settles a tie."""
        passing = Filters(**filters).passing(self._knots) & np.isin(self._channel, channels)
        rows = np.flatnonzero(passing)
        ahead = step * np.where(self._x[rows] == x, rows - row, self._x[rows] - x) > 0
        in_turn = rows[ahead][np.argsort(self._x[rows[ahead]], kind="stable")][::step]
        return self.knot(int(in_turn[0])) if len(in_turn) else None

    def knot(self, row: int) -> dict[str, Any]:
        """A knot's figures, and how far to each side a view of it should reach."""
        knot = self._knots.isel(knot=row, channel=self._channel[row])
        length = position(knot["channel_end"].values) - position(knot["channel_start"].values)
        step = length / max(knot["samples_used"].item(), 1)
        (figures,) = self._described(np.array([row]))
        reach = np.fmax(samples_in_view(knot) * step, 2 * (figures["latest"] - figures["x"]))
        return figures | {"reach": float(reach) or 1.0, "index": int(self._channel[row])}

    def explain(self, channel: int, x: float) -> dict[str, Any]:
        return explained(self._subject, channel, x)

    def _link(self, draw: Drawing) -> str:
        """A picture is drawn only once the browser asks for it."""
        self._drawings.append(draw)
        return f"picture?{quote(json.dumps({'number': len(self._drawings) - 1}))}"

    def _clock(self, index: int, x: float) -> dict[str, Any]:
        """The name of the machine's clock at `x`, and the seconds by which it is ahead of UTC."""
        zone = self._subject.zones[self._machines[index]]
        local = words.on_clock(int(x * 1e9) if zone else 0, zone)
        offset = local.utcoffset()
        return {"clock": f"{local:%Z}", "offset": offset.total_seconds() if offset else 0}

    def _about(self, index: int) -> dict[str, Any]:
        rows, sizes = self._ranked[index], []
        orders = self._knots["order"].values[rows]
        for order in np.unique(orders).tolist():
            worst = rows[orders == order][0]
            jump, units = (self._knots[name].values[worst] for name in ("jump", "jump_units"))
            sizes.append([order, *words.rate_unit(jump, str(units), order)])
        status = str(self._knots["status"].values[index])
        return {
            "index": int(index),
            "name": str(self._names[index]),
            "machine": str(self._machines[index]),
            "units": str(self._knots["channel_units"].values[index]),
            "count": len(rows),
            "onsets": self._subject.onsets.get(index, []),
            "severity": words.number(self._knots["severity"].values[rows].max(initial=0), 2),
            "status": "" if status == ANALYSED else status,
            "sizes": sizes,  # for each order, the units of its filter and their factor
        }

    def _survey(self, channels: list[int], start: float, end: float) -> bool:
        """Read on, for a while; true if nothing is left."""
        names: dict[str, list[str]] = {}
        for index in channels:
            names.setdefault(self._machines[index], []).append(self._names[index])
        for machine in names.keys() - self._signals:
            signals = MachineSignals(self._knots, self._subject.recordings, machine, _COLUMNS)
            self._signals[machine] = signals
        deadline = time.monotonic() + _PATIENCE
        return all(
            time.monotonic() < deadline
            for machine, own in names.items()
            for stretch in self._signals[machine].within(start, end)
            for _ in self._signals[machine].survey(stretch, own)
        )

    def _spread(self, ranked: np.ndarray, start: float, end: float) -> np.ndarray:
        if len(ranked) <= _KNOT_COLUMNS:
            return ranked
        columns = ((self._x[ranked] - start) / (end - start) * _KNOT_COLUMNS).astype(int)
        return ranked[np.unique(columns, return_index=True)[1]]

    def _described(self, rows: np.ndarray) -> list[dict[str, Any]]:
        halves = words.INTERVAL_SD * np.nan_to_num(self._knots["time_sd"].values[rows], posinf=0)
        places = zip(rows.tolist(), self._x[rows].tolist(), halves.tolist(), strict=True)
        return [
            figures | {"row": row, "x": x, "earliest": x - half, "latest": x + half}
            for figures, (row, x, half) in zip(
                words.describe(self._knots, rows), places, strict=True
            )
        ]
