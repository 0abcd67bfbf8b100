"""The few plain sentences that a review opens with."""

from collections import Counter
from collections.abc import Sequence

from sitefit_protocol.study import Analysis, StudySpec, Variable
from sitefit_runtime.calls import StudyRecord

_MOST_NAMED = 12
_KINDS = {
    "count": ("a count of patients", "counts of patients"),
    "summary": ("a summary of the patients", "summaries of the patients"),
    "table": ("a table that describes the patients", "tables that describe the patients"),
    "svd": ("a search for patterns among variables", "searches for patterns among variables"),
    "propensity": ("a model of who was treated", "models of who was treated"),
    "validation": ("a test of a model's predictions", "tests of models' predictions"),
    **dict.fromkeys(
        ("survival-curve", "cumulative-incidence"),
        ("a curve of events over time", "curves of events over time"),
    ),
    **dict.fromkeys(
        ("cox", "fine-gray", "parametric-survival"),
        ("a model of the time to an event", "models of the time to an event"),
    ),
    **dict.fromkeys(
        ("glm", "lasso", "mixed", "ordinal", "multinomial"),
        ("a model of an outcome", "models of an outcome"),
    ),
}
_OTHER = ("another analysis", "other analyses")


def kind_of(analysis: Analysis) -> str:
    one = _KINDS.get(analysis.method, _OTHER)[0]
    return one[0].upper() + one[1:]


def what_for(study: StudySpec) -> str:
    kinds = Counter(_KINDS.get(each.method, _OTHER) for each in study.analyses.values())
    asked = [one if count == 1 else f"{count} {many}" for (one, many), count in kinds.items()]
    return f"They want {_joined(asked)}."


def what_is_used(record: StudyRecord) -> str:
    declared = record.study.variables
    names = [declared.get(n.name, Variable()).label or n.name for n in record.description.needs]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1:,} more, listed below"]
    return f"Of each, it uses: {'; '.join(names)}." if names else "It only counts them."


def what_is_seen(record: StudyRecord) -> str:
    sites = len(record.study.sites)
    few = {1: "this hospital's patients", 2: "the patients of both hospitals"}
    whose = few.get(sites, f"the patients of all {sites} hospitals")
    if not record.is_sealed:
        return (
            f"Results over {whose}, and also the totals of every step on the way. Those tell much "
            "more than the results do."
        )
    has_cautions = any(each.cautions for each in record.description.analyses.values())
    more = " Some of these results tell more still: read the cautions below." * has_cautions
    return (
        f"Only results over {whose}{' together' * (sites > 1)}, and no patient's row. But a "
        "result has every digit, and an investigator who tries can sometimes work one patient's "
        f"exact value out of it.{more}"
    )


def what_is_trusted(record: StudyRecord) -> str:
    study = record.study
    if len(study.sites) == 1:
        return "No other hospital takes part. The rules on small numbers judge your patients alone."
    if study.is_pooled:
        who = f"the members of {record.roster}" if record.roster else "the other hospitals"
        return (
            f"That {who} do not tamper with their sitefit appliances. The rules on small numbers "
            "judge all hospitals' patients together, so yours may be few."
        )
    return (
        "That the other hospitals are real, since made-up ones could be subtracted from a result. "
        "The rules on small numbers judge your patients alone."
    )


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
