"""Send findings to people, through Apprise."""

from collections.abc import Sequence
from typing import Any

from cnflow.errors import CnflowError, InputError
from cnflow.plant.store.outbox import DRIFT_EVENT, Message
from cnflow.results.layout import digest
from cnflow.storage.placeholders import Blocks
from cnflow.storage.urls import Url

_PATIENCE = 20  # seconds for one message


def notify(
    machine: str, messages: list[Message], targets: Sequence[Url], blocks: Blocks | None
) -> list[str]:
    """One notice for each finding and target, with a receipt. Returns the failures."""
    failures = []
    for number, target in enumerate(targets, 1):
        try:
            for message in (each for each in messages if each.event == DRIFT_EVENT):
                for fields in message.payload.get("details", []):
                    if (receipt := digest([target.text, fields])) not in message.receipts:
                        _send(machine, fields, target, blocks)
                        message.receipts.append(receipt)
        except CnflowError as error:
            failures.append(f"target {number} of notify: {error}; the next run sends it again")
    return failures


def _send(machine: str, fields: dict[str, Any], target: Url, blocks: Blocks | None) -> None:
    """No error may show the URL, whose path is often a token."""
    import apprise

    try:
        url = target.revealed(blocks)
    except InputError as error:
        raise CnflowError(
            str(error).removeprefix(f"{target}: ").replace(str(target), "it")
        ) from None
    if not (service := apprise.Apprise()).add(url.text):
        raise CnflowError(f"Apprise does not understand this {url.scheme}:// URL")
    subject = (
        fields["feature_name"] if fields["kind"] in ("drift", "limit") else fields["channel_name"]
    )
    title = " ".join(f"{machine}: {fields['kind']}, {subject or 'its logger'}".split())
    body = f"{machine}: {fields['sentence']}\n"
    body += f"Finding {fields['finding_id']}, severity {fields['severity']:.1f}."
    # A space of no width keeps a name from calling everybody in a chat.
    title, body = (each.replace("@", "@\N{ZERO WIDTH SPACE}") for each in (title, body))
    if not service.notify(body, title, apprise.NotifyType.WARNING, "text", timeout=_PATIENCE):
        raise CnflowError(f"the {url.scheme}:// service did not take the message")
