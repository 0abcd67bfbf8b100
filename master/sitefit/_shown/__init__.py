"""A result as the investigator is shown it: what the sites signed, and what follows from that.

All sites of a run must sign the same outcome, whichever release each of them has. So whatever can
be said from the released numbers alone is added here, on the investigator's machine, each time a
result is shown. It reveals nothing further, and it applies to saved results of any age too. The
saved outcome stays as it was signed.

derived   the statistics that R gives, and that follow from the released ones
reasons   why each remaining statistic has no value
captions  what a reader must be told, so as not to misread a number
precision how far the sites' rounding could have moved a number
snapshots which rows it rests on, and whether it is interim or final
"""

from msgspec.structs import replace

from sitefit._saved import Saved
from sitefit._shown import captions, derived, reasons
from sitefit._shown.snapshots import Snapshots
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


def shown_result(saved: Saved) -> Outcome:
    """Its `shown_outcome`, with the dates of the sites' snapshots."""
    outcome, snapshots = shown_outcome(saved.outcome, saved.task), Snapshots.of(saved.spec, saved)
    headline = [*outcome.headline, *snapshots.headline]
    return replace(outcome, values=outcome.values | snapshots.values, headline=headline)


def shown_outcome(outcome: Outcome, task: Task) -> Outcome:
    outcome = captions.with_captions(derived.with_derived(outcome, task), task)
    outcome = captions.with_rounding_told(outcome, task)
    found = reasons.reasons_for(outcome, task)
    if not found:
        return outcome
    why_missing = {
        key: " ".join(each.text for each in found if key in each.keys)
        for reason in found
        for key in reason.keys
    }
    return replace(
        outcome,
        values=outcome.values | {"why_missing": why_missing},
        headline=[*outcome.headline, *(each.text for each in found if not each.is_told_already)],
    )
