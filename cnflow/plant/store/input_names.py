"""Keep the names of stored inputs in step with the placeholders in a machine's `source`.

A user may put a placeholder where a token stood. Under its new name an input would be analysed
again, and the token would stay stored.
"""

import json
from collections.abc import Iterable
from dataclasses import replace

from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Input
from cnflow.plant.store import ledger
from cnflow.plant.store.folder import Store
from cnflow.plant.store.recent import RECENT, Recent
from cnflow.readers.locate.names import Names
from cnflow.results.methods import with_methods
from cnflow.results.packed import encoded
from cnflow.storage.urls import Url


def update_names(machine: Machine, store: Store) -> None:
    """In one commit, which changes nothing but names."""
    urls = [each for each in machine.source if isinstance(each, Url)]
    if not any(each.filling.values for each in urls):
        return
    current = Names(urls).current

    def renamed(inputs: Iterable[Input]) -> list[Input]:
        return [replace(each, name=current(each.name)) for each in inputs]

    stale = [e for e in store.in_order() if any(current(i.name) != i.name for i in e.inputs)]
    for old in stale:
        entry = replace(old, inputs=renamed(old.inputs), lacking=frozenset(renamed(old.lacking)))
        stored = store.copy(entry.name)
        table, seen = stored.table("knots"), ledger.read_content(entry, stored).seen
        listed = [e | {"name": current(e["name"])} for e in json.loads(table.cnflow_inputs)]
        table = table.assign_attrs(with_methods(table.attrs, entry.methods))
        table = ledger.with_account(table, entry, seen, store.folder)
        store.stage(
            entry.name, encoded(table.assign_attrs(cnflow_inputs=json.dumps(listed))), entry
        )
    if stale and (recent := Recent.stored(store)).inputs:
        recent = Recent.of(recent.start, renamed(recent.inputs), recent.reading, recent.layers())
        store.stage(RECENT, recent.content)
    store.commit()
