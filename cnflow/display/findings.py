"""How the report and the view both open: which machine, what has changed, and its pictures."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cnflow.display.cycle_plots import draw_early_and_late
from cnflow.display.cycle_words import overview
from cnflow.display.drift_plots import draw_finding
from cnflow.display.drift_words import meaning, rows_of
from cnflow.display.health import Health
from cnflow.display.subject import Subject
from cnflow.phrases import counted
from cnflow.results.drift import ACTIVE
from cnflow.results.findings import Finding, headline
from cnflow.results.layout import Tick

Drawing = Callable[[Axes], None]
Source = Callable[[Drawing], str]  # gives the URL of a picture, or "" if there is no room for it

_SIZE, _DPI = (6.0, 2.9), 140  # so small in inches that its letters can be read on a phone
_PAST_LISTED = 20


def render(package: str, name: str, subject: Subject, source: Source, **values: Any) -> str:
    """A page from the templates of `package`, which may include ``findings.html``."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(list(map(jinja2.PackageLoader, (package, "cnflow.display")))),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["counted"] = counted
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    sections = [_section(subject, each, source) for each in subject.machines]
    # Only now, so that findings have the first claim on the room for pictures.
    for section, machine in zip(sections, subject.machines, strict=True):
        section["cycles"] = _cycles(machine.chosen_cycles, source)
    summary = headline([each.condition for each in subject.machines])
    return environment.get_template(name).render(
        subject=subject, sections=sections, headline=summary, **values
    )


def png(draw: Drawing) -> bytes:
    figure, file = Figure(_SIZE, layout="constrained"), BytesIO()
    draw(figure.subplots())
    figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    return file.getvalue()


def _section(subject: Subject, machine: Health, source: Source) -> dict[str, Any]:
    condition, is_shown = machine.condition, partial(subject.holds, machine.name)
    shown = list(filter(is_shown, condition.open))
    past = [each for each in condition.findings if not each.is_open and is_shown(each)]
    past.sort(key=lambda each: each.end or each.onset, reverse=True)
    return {
        "name": machine.name,
        "condition": condition,
        "findings": [_card(subject, machine, each, source) for each in shown],
        "outside": len(condition.open) - len(shown),
        "past": past[:_PAST_LISTED],
        "past_count": len(past),
    }


def _card(subject: Subject, machine: Health, finding: Finding, source: Source) -> dict[str, Any]:
    wanted = (finding.feature_name, finding.kind, ACTIVE)
    courses = [
        partial(draw_finding, table=table, row=row)
        for table in machine.drifts
        for row in rows_of(table, "drift")
        if (row["feature_name"], row["kind"], row["state"]) == wanted and table.sizes["point"]
    ]
    overlays = _overlays(machine.cycles, finding.onset)
    overlay = overlays.get(finding.feature_name.rpartition(": ")[0])
    return {
        "finding": finding,
        "meaning": meaning(finding.feature_name),
        "channels": subject.channels_of(machine.name, finding),
        "course": source(courses[0]) if courses else None,
        "overlay": source(overlay) if overlay else None,
    }


def _cycles(cycles: xr.Dataset | None, source: Source) -> dict[str, Any] | None:
    if cycles is None:
        return None
    overlays = {name: source(draw) for name, draw in _overlays(cycles, -np.inf).items()}
    return {"overview": " ".join(overview(cycles)), "overlays": overlays}


def _overlays(cycles: xr.Dataset | None, onset: Tick) -> dict[str, Drawing]:
    if cycles is None or not cycles.sizes["cycle"]:
        return {}
    return {
        name: partial(draw_early_and_late, cycles=cycles, channel=index, onset=onset)
        for index, name in enumerate(cycles["channel_id"].values.tolist())
    }
