"""Bring a machine's findings up to date with the drift of its windows and of its cycles."""

import hashlib
from dataclasses import replace
from functools import partial

from cnflow.plant.products.identity import followed
from cnflow.plant.products.sightings import sighted
from cnflow.plant.products.windows import WINDOW_DRIFT
from cnflow.plant.products.work import Work
from cnflow.plant.store.outbox import News
from cnflow.results.findings import FINDINGS
from cnflow.results.stored_cycles import DRIFT, lives


def update_findings(work: Work) -> None:
    store, machine, condition = work.store, work.machine, work.store.condition()
    names = [WINDOW_DRIFT] if machine.windows else []
    if machine.cycles:
        life = [each for start, each in lives(store.folder) if start <= work.newest][-1]
        names.append(f"{life.relative_to(store.folder).as_posix()}/{DRIFT}")
    tables = [store.copy(name) for name in names if store.has(name)]
    read = hashlib.blake2b(b"".join(each.content for each in tables), digest_size=8).hexdigest()
    if read == condition.read:
        return
    seen = work.workers.run(partial(sighted, tables))
    if work.kind != condition.kind:
        condition = replace(condition, findings=[], kind=work.kind)
    overhaul = max((each for each in work.overhauls if each <= work.newest), default=None)
    findings, news = followed(condition, seen, overhaul)
    remarks = seen.remarks + ["windows and cycles are switched off"] * (not names)
    condition = replace(
        condition,
        findings=findings,
        zone=seen.zone,
        last=seen.last,
        judged=seen.judged,
        remarks=remarks,
        limits=condition.limits | {each.key: each.status for each in seen.limits if each.is_known},
        sides=condition.sides | {each.key: each.side for each in seen.limits if each.side},
        read=read,
    )
    store.stage(FINDINGS, condition.packed())
    work.outbox.add(News(findings=tuple(map(condition.fields, news))))
    work.commit()
