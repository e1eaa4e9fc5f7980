"""Keep the names of stored inputs in step with the placeholders in a machine's `source`.

Release 1.1.0 stored the values that it had filled in, and a user may put a placeholder where a
token stood. Under its new name an input would be analysed again, and the token would stay stored.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

from cnflow.plant import ledger
from cnflow.plant.inputs import Input, digest
from cnflow.plant.interruptions import retrying
from cnflow.plant.machines import Machine
from cnflow.plant.store import Store
from cnflow.plant.window import RECENT, read_recent, write_recent
from cnflow.readers.locate.names import Names
from cnflow.results.netcdf import read_table, write_knots
from cnflow.urls import Url


def update_names(machine: Machine, store: Store) -> None:
    """In one commit, which changes nothing but names."""
    urls = [each for each in machine.source if isinstance(each, Url)]
    if not any(each.filling.values for each in urls):
        return
    current, known = Names(urls).current, ledger.known_inputs(store.in_order())
    names = {e.name: new for e in known if (new := current(e.name)) != e.name}
    if not names:
        return

    def renamed(inputs: Iterable[Input]) -> list[Input]:
        return [replace(each, name=current(each.name)) for each in inputs]

    for entry in store.in_order():
        if any(each.name in names for each in entry.inputs):
            table = retrying(partial(read_table, store.path(entry)))
            table = table.assign_attrs(_renamed_attributes(table.attrs, names))
            inputs, lacking = renamed(entry.inputs), frozenset(renamed(entry.lacking))
            staged = store.stage(replace(entry, inputs=inputs, lacking=lacking))
            retrying(partial(write_knots, table, staged))
    recent = read_recent(store.folder / RECENT, reading := digest(machine.read))
    if recent.layers:
        recent = replace(recent, inputs=renamed(recent.inputs))
        retrying(partial(write_recent, recent, reading, store.stage(RECENT)))
    store.commit()


def _renamed_attributes(attrs: Mapping[str, str], names: Mapping[str, str]) -> dict[str, str]:
    account, listed = json.loads(attrs["cnflow_period"]), json.loads(attrs["cnflow_inputs"])
    for each in [*account["inputs"]["files"], *listed]:
        each["name"] = names.get(each["name"], each["name"])
    labels = (each.rsplit(" ", 3) for each in account["lacking"])  # a name, and three words
    account["lacking"] = [" ".join([names.get(name, name), *rest]) for name, *rest in labels]
    return {"cnflow_period": json.dumps(account), "cnflow_inputs": json.dumps(listed)}
