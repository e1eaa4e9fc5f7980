"""``cn.plot``: signals with their knots, in Matplotlib."""

from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from cnflow.analysis.spline import fit_channel
from cnflow.channels.groups import Data
from cnflow.channels.samples import KnottedChannel, Samples, elapsed, knotted_channels
from cnflow.display.envelope import envelope, spline_outline
from cnflow.display.panels import axis_label, panels
from cnflow.display.words import COLOURS, INTERVAL_SD, KINDS, by_severity, on_clock
from cnflow.errors import OptionError
from cnflow.results.table import ZONE, jump_units

_COLUMNS = 4000  # more than any screen or page has pixels across a panel
_LEGEND_COLUMNS = 5
_MARKERS = ("s", "v", "o", "D")  # by order, so that a grey print tells them apart
_SUPPORT_SHARE = 20  # with no knot to go by, a profile's support is this part of the record
_ERRORS = {"approximation_error": "0.6", "combined_error": "#e69f00", "extrapolation_error": "k"}


def plot(
    data: Data,
    knots: xr.Dataset,
    spline: bool,
    profile: bool | xr.Dataset,
    ax: Any,
    dim: str | None,
    figsize: tuple[float, float] | None,
    line_style: dict[str, Any],
) -> Any:
    channels = knotted_channels(data, knots, dim)
    with_profile = isinstance(profile, xr.Dataset) or bool(profile)
    each = 3 if with_profile else 1
    axes = panels(ax, len(channels) * each, figsize)
    for channel, own in zip(channels, axes.reshape(-1, each), strict=True):
        recorded = Samples.load(channel.group, channel.position)
        samples = recorded.unwrapped(channel.group.turn)
        _draw_signal(own[0], channel, samples, spline, line_style)
        if samples.y is not recorded.y:
            own[0].set_ylabel(f"{own[0].get_ylabel()}\nunwrapped")
        if with_profile:
            _draw_profile(own[1:], channel, samples, _profile_of(channel, profile))
        for panel in own:
            _draw_knots(panel, samples, channel.knots, marked=panel is own[0])
            if channel.events is not None:
                _draw_phases(panel, samples, channel.events)
            _label_time(panel, channel, samples)
    _add_legend(axes, own_figure=ax is None)
    if ax is None:
        for panel in axes:
            panel.label_outer()
    return axes[0] if len(axes) == 1 else axes


def _across(samples: Samples, x: np.ndarray) -> np.ndarray:
    """Positions on the plot's axis: Matplotlib draws datetimes, but not durations."""
    times = samples.times(x)
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times


def _draw_line(ax: Axes, samples: Samples, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw a thinned line, and thin it anew when the view changes, so that zooming shows more."""
    valid = np.isfinite(y)
    if not valid.all():
        x, y = x[valid], y[valid]
    shown_x, shown_y = envelope(x, y, _COLUMNS)
    (line,) = ax.plot(_across(samples, shown_x), shown_y, **style)
    if len(shown_x) >= len(x):
        return
    ends = ax.convert_xunits(_across(samples, x[[0, -1]]))

    def thin_again(ax: Axes) -> None:
        first, last = np.searchsorted(x, np.interp(sorted(ax.get_xlim()), ends, x[[0, -1]]))
        part = slice(max(first - 1, 0), last + 1)
        shown_x, shown_y = envelope(x[part], y[part], _COLUMNS)
        line.set_data(_across(samples, shown_x), shown_y)

    ax.callbacks.connect("xlim_changed", thin_again)


def _draw_signal(
    ax: Axes, channel: KnottedChannel, samples: Samples, spline: bool, line_style: dict[str, Any]
) -> None:
    style = {"color": "0.6" if spline else "0.3", "linewidth": 0.8}
    _draw_line(ax, samples, samples.x, samples.y, **style | normalize_kwargs(line_style, Line2D))
    if spline and (model := fit_channel(channel, samples)) is not None:
        x, y = spline_outline(model, _COLUMNS)
        ax.plot(_across(samples, x), y, color="k", linewidth=1.1, label="spline")
    values = channel.group.values
    name = values.attrs.get("long_name", channel.name) if values.ndim == 1 else channel.name
    ax.set_ylabel(axis_label(name, channel.group.units))


def _draw_knots(ax: Axes, samples: Samples, knots: xr.Dataset, marked: bool) -> None:
    """A line at each knot, in a band that is the 95 % interval of its time."""
    places, margins = samples.places(knots), INTERVAL_SD * knots["time_sd"].values
    inside = (places >= 0) & (places <= samples.x.max(initial=0))
    upright = ax.get_xaxis_transform()
    for order in np.unique(knots["order"].values[inside]):
        rows = inside & (knots["order"].values == order)
        at, low, high = (
            np.asarray(ax.convert_xunits(_across(samples, places[rows] + side * margins[rows])))
            for side in (0, -1, 1)
        )
        style: dict[str, Any] = {"color": COLOURS[order], "transform": upright}
        ax.vlines(at, 0, 1, linewidth=0.8, alpha=0.7, zorder=1, **style)
        if marked:
            bands = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(low, high, strict=True)]
            ax.add_collection(PolyCollection(bands, alpha=0.2, linewidth=0, **style), autolim=False)
            marks = ax.plot(at, np.ones(len(at)), _MARKERS[order], label=KINDS[order], **style)[0]
            marks.set(markersize=5, clip_on=False, in_layout=False)


def _draw_phases(ax: Axes, samples: Samples, events: xr.Dataset) -> None:
    """Shade the phases of odd number, so that each event is an edge."""
    end = samples.x.max(initial=0)
    edges = np.r_[np.unique(samples.places(events)), end].clip(0, end)
    at = np.asarray(ax.convert_xunits(_across(samples, edges)))
    bands = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(at[::2], at[1::2], strict=False)]
    style: dict[str, Any] = {"color": "0.9", "linewidth": 0, "zorder": 0, "label": "odd phase"}
    shades = PolyCollection(bands, transform=ax.get_xaxis_transform(), **style)
    ax.add_collection(shades, autolim=False)


def _profile_of(channel: KnottedChannel, profile: bool | xr.Dataset) -> xr.Dataset:
    signal = channel.group.channel(channel.position)
    if not isinstance(profile, xr.Dataset):
        order, support = 1, signal.size // _SUPPORT_SHARE
        if channel.knots.sizes["knot"]:
            worst = channel.knots.isel(knot=by_severity(channel.knots)[0])
            order = int(worst["order"])
            support = min(int(worst["support_left"]), int(worst["support_right"]))
        return signal.cn.profile(order, max(support, order + 2)).compute()
    if "delta_t" not in profile or "order" not in profile.attrs:
        raise OptionError("profile is not a result of cn.profile; give one, or True")
    if "delta_t_units" in profile.coords:  # made from a Dataset
        return profile.sel(channel=channel.name).compute()
    sizes = channel.group.layout.sizes
    labels = {dim: signal[dim] for dim in sizes if dim in profile.indexes and dim in signal.coords}
    positions = dict(zip(sizes, np.unravel_index(channel.position, [*sizes.values()]), strict=True))
    return profile.sel(labels).isel(positions, missing_dims="ignore").compute()


def _draw_profile(
    axes: np.ndarray, channel: KnottedChannel, samples: Samples, profile: xr.Dataset
) -> None:
    group, order = channel.group, profile.attrs["order"]
    x = elapsed(profile[group.dim].values, samples.origin)
    _draw_line(axes[0], samples, x, profile["delta_t"].values, color="k", linewidth=0.8)
    axes[0].axhline(0, color="0.8", linewidth=0.8, zorder=0)
    units = group.units and jump_units(group.units, group.axis_units, order)
    axes[0].set_ylabel(axis_label(f"Δt, order {order}", units))
    for name, colour in _ERRORS.items():
        style = {"color": colour, "linewidth": 0.8, "label": name.replace("_", " ")}
        _draw_line(axes[1], samples, x, profile[name].values, **style)
    axes[1].set_ylabel(axis_label("error", group.units and f"({group.units})²"))


def _label_time(ax: Axes, channel: KnottedChannel, samples: Samples) -> None:
    group = channel.group
    name = ({} if group.axis is None else group.axis.attrs).get("long_name", group.time_name)
    dated, zone = samples.origin.dtype.kind == "M", group.zone.get(ZONE, "")
    ax.set_xlabel(axis_label(name, zone if dated else group.axis_units, None))
    if dated:
        tz = on_clock(0, zone).tzinfo
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(tz))
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz))
    ax.margins(x=0.01)


def _add_legend(axes: np.ndarray, own_figure: bool) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    labels = sorted(entries, key=lambda label: KINDS.index(label) if label in KINDS else len(KINDS))
    arguments = [entries[label] for label in labels], labels
    if own_figure:
        axes[0].figure.legend(
            *arguments,
            loc="outside upper right",
            ncols=min(len(labels), _LEGEND_COLUMNS),
            frameon=False,
        )
    else:
        axes[0].legend(*arguments, fontsize="small")
