"""The rule `difference`: adding and subtracting results must not leave a few patients.

Threat. Two results that each pass every other rule can be subtracted.
Example. One study sums age over 200 patients, and another over the same patients but one. The
    difference of the totals is that patient's age.
Check. There are six, and each has a file with an example of its own:

    filters        sets of rows that filters, levels or a refresh choose. It refuses
    totals         plain totals and counts, across missing values and visits. It withholds first
    hidden_counts  a count that a table or curve hides, beside any other result
    main_estimates the rows behind a rounded plan's finer steps. It only makes those steps coarser
    rosters        results over different sites
    extracts       one site's extracts at approval, by their sketches

    A refusal's words tell which it was:

    "the total of ..."                       totals
    "would leave a few patients", or "a few patients with missing values", or "only a few values"
                                             filters, or totals if it is about events or a level
    "hides a small count"                    hidden_counts
    "covers other sites"                     rosters
    "Differs from", which a steward sees     extracts

Remedy. Use the same filters and variables as the earlier result, or ones that differ by more
    patients. After a refresh, wait until more has changed. `wording` writes the messages.
"""

from collections.abc import Iterator

from sitefit_policies.facts.records import Evidence
from sitefit_policies.rules.base import AtLeastOne, Rule

MOST_SNAPSHOTS = 100  # that one study may release from, since a sketch of each is kept


class Difference(Rule, frozen=True):
    name = "difference"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return (
            f"What two studies or snapshots sum differs by no rows, or by at least {self.minimum}."
        )

    def findings(self, evidence: Evidence) -> Iterator[str]:
        """What a steward sees at approval. A run's refusals come from checks 5 and 6 of `Judge`."""
        for other, rows in evidence.differences.items():
            if 0 < rows < self.minimum:
                yield (
                    f"Differs from {other}: {rows} row{'s' * (rows > 1)}. Use the same rows and "
                    "terms, or wait until more have changed."
                )
        if evidence.left_out:
            yield (
                f"Study {evidence.left_out} summed the same variable over sites that this one "
                "lacks, and the two results could be subtracted. Some of those sites are too "
                "small to be studied alone, so the investigator must keep them in."
            )
        if evidence.released_snapshots >= MOST_SNAPSHOTS:
            yield (
                f"The study has released from {MOST_SNAPSHOTS} snapshots, the most that are kept "
                "to compare with. With a waiver, the oldest is forgotten."
            )
