"""The axes of a plot, and their labels."""

import textwrap
from typing import Any

import numpy as np

from cnflow.errors import OptionError

WIDTH = 10  # inches
_MOST_PANELS = 60
_PANEL_HEIGHT, _OWN_AXIS, _MARGIN = 1.9, 1.1, 1.1
_LABEL_WIDTH = 24  # letters that fit beside a panel


def panels(ax: Any, count: int, figsize: Any, shared: bool = True) -> np.ndarray:
    """The user's axes, or those of a new figure; `shared` ones have one time axis."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != count:
            raise OptionError(
                f"this plot has {count} panels, but ax has {len(axes)}; give one each"
            )
        return axes
    if count > _MOST_PANELS:
        raise OptionError(
            f"{count} panels are too many for one figure; select some channels, or use write_report"
        )
    import matplotlib.pyplot as plt

    height = (_PANEL_HEIGHT + _OWN_AXIS * (not shared)) * max(count, 1.5) + _MARGIN * shared
    figure = plt.figure(figsize=figsize or (WIDTH, height), layout="constrained")
    return figure.subplots(count, sharex=shared, squeeze=False)[:, 0]


def axis_label(name: Any, units: str, width: int | None = _LABEL_WIDTH) -> str:
    """As xarray writes it. A dollar sign is escaped, or Matplotlib would parse mathematics."""
    text = f"{name} [{units}]" if units and not str(name).endswith(f"[{units}]") else str(name)
    return textwrap.fill(text, width or len(text) + 1).replace("$", r"\$")
