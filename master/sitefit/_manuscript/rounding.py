"""The one paragraph of a report's methods that says how the sites rounded the results."""

from collections.abc import Collection

from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import Paragraph
from sitefit._shown.precision import has_rounded_numbers
from sitefit_methods.reporting import HOW_ROUNDED


def paragraphs(analyses: Collection[Analysis]) -> list[Paragraph]:
    """There is none for a study with every digit, whose tables tell of any rounding themselves."""
    rounded = [e for e in analyses if e.task.is_rounded and has_rounded_numbers(e.values)]
    if not rounded:
        return []
    has_interim = any(each.is_interim for each in rounded)
    with_finer_steps = (e for e in rounded if not (e.task.is_follow_up or e.is_interim))
    planned_models = [each for each in with_finer_steps if "term_tests" in each.values]
    is_coarse = ["digits" in each.values.get("withheld", ()) for each in planned_models]
    exception = ", unless a note under its table says otherwise" * (any(is_coarse) or has_interim)
    sentences = {
        HOW_ROUNDED: True,
        "The first term of each planned model is its main estimate, and was rounded more finely, "
        f"to about a hundredth of its standard error{exception}.": not all(is_coarse),
        "Medians and quartiles were rounded to about a twentieth of a standard deviation.": any(
            each.values.get("quartiles") or "risk_table" in each.values for each in rounded
        ),
        "Analyses that were added afterwards with no amendment were rounded twice as coarsely, "
        "with no finer main estimate.": any(each.task.is_follow_up for each in rounded),
        "Interim results were rounded four times as coarsely, with no finer main estimate. Their "
        "counts were rounded to multiples of 5, except for each analysis's total and its missing "
        "values, and their percentages are of the rounded counts.": has_interim,
        "Counts of patients are exact.": not has_interim,
        "We print no digit that the rounding has made meaningless, but a last digit can differ "
        "from the exact one, and a p-value very near 0.05 could lie on either side of it.": True,
    }
    return [Paragraph("Rounding", " ".join(text for text, applies in sentences.items() if applies))]
