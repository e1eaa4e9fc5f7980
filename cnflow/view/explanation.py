"""What ``cn.explain`` says of a place that was clicked, under the options of the knots shown."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from cnflow.channels.groups import channels_by_name
from cnflow.display import words
from cnflow.display.recordings import position
from cnflow.display.subject import Subject
from cnflow.errors import CnflowError, InputError
from cnflow.options import DetectOptions
from cnflow.patterns import named_by


def explained(subject: Subject, index: int, x: float) -> dict[str, Any]:
    """The ``reason``, and the figures of the best knot near `x` if one can be measured."""
    knots, machine = subject.knots, str(subject.owners[index])
    name, kind = str(knots["channel_id"].values[index]), knots["time"].dtype.kind
    time = np.array(round(x * 1e9), f"{kind}8[ns]")[()] if kind in "mM" else np.float64(x)
    try:
        recording = subject.recordings(machine or None, time)
        found = (
            {} if recording is None else channels_by_name(recording, knots.attrs.get("cnflow_dim"))
        )
        if name not in found:
            raise InputError("its recording was not found")
        group, cell = found[name]
        answer = group.channel(cell).cn.explain(time, **_options(subject, machine, name))
    except (CnflowError, OSError) as error:
        return {"x": x, "reason": f"This place cannot be explained: {error}."}
    said = {"x": float(position(answer["time"].values[0])), "reason": answer["reason"].item()}
    if not np.isfinite(answer["jump"].item()):
        return said
    answer["channel_zone"] = "channel", [subject.zones[machine]]
    return words.describe(answer, np.array([0]))[0] | said | {"machine": machine}


def _options(subject: Subject, machine: str, channel: str) -> dict[str, Any]:
    options = json.loads(subject.knots.attrs.get("cnflow_options", "{}"))
    for method in (e.method for e in subject.machines if e.name == machine and e.method):
        options = method.options
        for pattern, own in method.channel_options:
            options = options | (own if named_by(pattern, [channel]) else {})
    known = {each.name for each in fields(DetectOptions)}
    options = {k: v for k, v in options.items() if k in known and v != "per channel"}
    if isinstance(sizes := options.get("min_jump"), list | dict):  # by order, as JSON has it
        pairs = sizes.items() if isinstance(sizes, dict) else enumerate(sizes)
        options["min_jump"] = {int(order): size for order, size in pairs}
    return options
