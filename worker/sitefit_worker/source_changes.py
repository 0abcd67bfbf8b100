"""Replaces one of the site's sources, and describes sources to a steward without their secrets."""

from typing import Literal

from sitefit_protocol.sources import Source, SourceChange
from sitefit_runtime.calls import ReplacedSource, SourceRecord
from sitefit_worker.worker import Worker


def source_record(worker: Worker, name: str) -> SourceRecord:
    """Returns what a steward is shown of a source. Raises SetupError if there is none."""
    held = worker.sources.get(name)
    return SourceRecord(
        name=name,
        kind=held.kind,
        location=held.location,
        refresh_hours=held.refresh_hours,
        released=worker.ledger.released_from(name),
        mapping=held.mapping,
        **worker.sources.summary(name)._asdict(),
    )


async def replace_source(worker: Worker, name: str, change: SourceChange) -> ReplacedSource:
    """Applies `change` to a source, and returns what became of its settings and secret.

    Raises SetupError, and changes nothing, if the result would be no valid source.
    """
    earlier, old = source_record(worker, name), worker.sources.connection(name)
    new = await worker.extractor.replacement(old, change)
    hours = change.refresh_hours
    if hours is None and change.keeps_schedule:
        hours = earlier.refresh_hours
    worker.sources.replace(name, new, hours)
    return ReplacedSource(
        source=source_record(worker, name),
        earlier=earlier,
        credentials=_what_became_of_the_secret(old, new),
        studies_to_refresh=tuple(
            held.study.id
            for held in worker.studies.all()
            if held.approval and held.approval.terms.source == name and held.state != "expired"
        ),
    )


def _what_became_of_the_secret(
    old: Source, new: Source
) -> Literal["none", "new", "kept", "moved", "deleted"]:
    if not new.secret:
        return "deleted" if old.secret else "none"
    if new.secret != old.secret:
        return "new"
    return "kept" if new.location == old.location else "moved"
