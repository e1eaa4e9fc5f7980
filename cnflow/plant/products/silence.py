"""The finding of a logger that has fallen silent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cnflow.condition.outages import SILENT
from cnflow.display.drift_words import dated
from cnflow.plant.inputs.input import Input, newest_time
from cnflow.plant.products.identity import new_id
from cnflow.results import spans
from cnflow.results.drift import OUTAGE_SEVERITY, PAST
from cnflow.results.findings import Condition, Finding
from cnflow.results.layout import SECOND


def with_silence(
    condition: Condition, inputs: Sequence[Input], is_silent: bool
) -> tuple[Condition, list[Finding]]:
    """The machine's condition with its silence begun or ended, and the finding if it is new."""
    newest, findings, patience = newest_time(inputs), [], condition.patience
    for each in condition.findings:
        if each.is_open and each.kind == SILENT and not each.channels:
            if is_silent:
                return condition, []
            each = replace(each, state=PAST, end=newest)
            # If nothing is missing after all, this logger merely delivers seldom.
            came = spans.common(
                spans.united(s for e in inputs for s in e.covered), [(each.onset, newest)]
            )
            if spans.length(came) > 0.9 * (newest - each.onset):
                patience = max(patience, (newest - each.onset) / SECOND)
        findings.append(each)
    since = dated(np.datetime64(int(newest), "ns"), condition.zone)
    sentence = (
        f"Its logger has delivered nothing since {since}, while others have gone on. "
        "Check the logger, and that its files arrive."
    )
    found = Finding(SILENT, newest, OUTAGE_SEVERITY, sentence, new_id(), last_seen=newest)
    news = [found] * is_silent
    return replace(condition, findings=[*findings, *news], patience=patience), news
