"""What the report says and shows of machines' cycles."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cnflow.condition.changes import FEWEST
from cnflow.condition.drift import drift
from cnflow.display.cycle_plots import draw_feature, draw_overlay
from cnflow.display.cycle_words import overview
from cnflow.display.drift_words import bygones, findings
from cnflow.display.panels import WIDTH
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import ACTIVE

_PICTURED_MACHINES, _PICTURED_FEATURES, _PICTURED_CHANNELS = 6, 3, 4
_HEIGHT, _DPI = 2.8, 90


def cycle_sections(tables: Sequence[xr.Dataset]) -> list[dict[str, Any]]:
    """One for each machine, that with the most severe drift first."""
    pairs = [
        (t, drift(t, None) if t.sizes["cycle"] >= FEWEST else None)
        for t in map(checked_cycles, tables)
    ]
    pairs.sort(key=lambda pair: -_worst(pair[1]))
    return [
        {
            "machine": cycles.attrs.get("machine", ""),
            "overview": [*overview(cycles, drifts), *([] if drifts is None else bygones(drifts))],
            "findings": [] if drifts is None else list(findings(drifts)),
            "pictures": _pictures(cycles, drifts) if rank < _PICTURED_MACHINES else [],
        }
        for rank, (cycles, drifts) in enumerate(pairs)
    ]


def _worst(drifts: xr.Dataset | None) -> float:
    if drifts is None:
        return 0
    return float(drifts["severity"].values.max(initial=0, where=drifts["state"].values == ACTIVE))


def _pictures(cycles: xr.Dataset, drifts: xr.Dataset | None) -> list[tuple[str, str]]:
    """Each with its description: the features that drift, then the channels, theirs first."""
    names = [] if drifts is None else drifts["feature_name"].values[:_PICTURED_FEATURES].tolist()
    names = list(dict.fromkeys(names))
    channels = list(enumerate(cycles["channel_id"].values.tolist()))
    channels.sort(key=lambda each: not any(name.startswith(f"{each[1]}: ") for name in names))
    return [
        *(
            (f"{name} over time", _png(partial(draw_feature, cycles=cycles, name=name)))
            for name in names
        ),
        *(
            (
                f"Cycles of {name}, laid over each other",
                _png(partial(draw_overlay, cycles=cycles, channel=i)),
            )
            for i, name in channels[: _PICTURED_CHANNELS * bool(cycles.sizes["cycle"])]
        ),
    ]


def _png(draw: Callable[[Axes], None]) -> str:
    figure, file = Figure((WIDTH, _HEIGHT), layout="constrained"), BytesIO()
    draw(figure.subplots())
    figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    return b64encode(file.getvalue()).decode()
