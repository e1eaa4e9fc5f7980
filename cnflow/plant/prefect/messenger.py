"""Tell Prefect, and whoever reads the command's output, of a machine's run."""

import logging
import time
from collections.abc import Sequence
from uuid import UUID

import httpx
from prefect import get_client, get_run_logger
from prefect.context import FlowRunContext
from prefect.events import Event

from cnflow.errors import CnflowError
from cnflow.plant.config.machines import Machine
from cnflow.plant.publish.notices import notify
from cnflow.plant.store.outbox import DRIFT_EVENT, Message
from cnflow.plant.update import Listener
from cnflow.storage.placeholders import Blocks
from cnflow.storage.urls import Url

_PREFECT = "prefect"
PROGRESS_SECONDS = 30  # between two lines in a log
_LOG = logging.getLogger(__name__)  # the command prints a record that names a `stream`


class Messenger(Listener):
    def __init__(
        self, machine: Machine, targets: Sequence[Url] = (), blocks: Blocks | None = None
    ) -> None:
        self._machine, self._shown = machine, time.monotonic()
        self._targets, self._blocks = targets, blocks

    def deliver(self, messages: list[Message]) -> None:
        """To Prefect and to people. Neither waits for the other."""
        failures = []
        try:
            self._emit([each for each in messages if _PREFECT not in each.receipts])
        except CnflowError as error:
            failures.append(str(error))
        failures += notify(self._machine.name, messages, self._targets, self._blocks)
        if failures:
            raise CnflowError("; ".join(failures))

    def _emit(self, messages: list[Message]) -> None:
        """By a request that is answered; Prefect's own websocket drops events without a word."""
        for message in (each for each in messages if each.event == DRIFT_EVENT):
            for sentence in message.payload["findings"]:
                _LOG.info(
                    "%s: new drift: %s", self._machine.name, sentence, extra={"stream": "out"}
                )
                get_run_logger().warning("%s", sentence)
        events = [self._event(each).model_dump(mode="json") for each in messages]
        try:
            with get_client(sync_client=True) as client:
                client.request("POST", "/events", json=events)
        except httpx.HTTPError as error:
            status = (
                error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
            )
            cause = f"HTTP status {status}" if status else type(error).__name__
            raise CnflowError(
                f"Prefect did not take its events ({cause}); the next run sends them"
            ) from error
        for message in messages:
            message.receipts.append(_PREFECT)

    def show_progress(self, text: str) -> None:
        if is_due := time.monotonic() > self._shown + PROGRESS_SECONDS:
            self._shown = time.monotonic()
            get_run_logger().info("%s", text)
        _LOG.info("%s: %s", self._machine.name, text, extra={"stream": "err"} if is_due else {})

    def _event(self, message: Message) -> Event:
        machine, related = self._machine, []
        if (context := FlowRunContext.get()) and (run := context.flow_run):
            ids = {"flow-run": run.id, "flow": run.flow_id, "deployment": run.deployment_id}
            related = [
                {"prefect.resource.id": f"prefect.{role}.{id_}", "prefect.resource.role": role}
                for role, id_ in ids.items()
                if id_
            ]
        where = {"machine": machine.name, "results": str(machine.remote or machine.output)}
        resource = {
            "prefect.resource.id": f"cnflow.machine.{machine.name}",
            "prefect.resource.name": machine.name,
        }
        fields = {"resource": resource, "related": related, "payload": where | message.payload}
        return Event.model_validate({"id": UUID(message.id), "event": message.event} | fields)
