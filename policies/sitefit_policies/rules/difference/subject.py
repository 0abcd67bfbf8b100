"""What each check of the rule `difference` is given."""

from collections.abc import Sequence
from dataclasses import dataclass

from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.scope import Scope, View


@dataclass(frozen=True, kw_only=True)
class NewAndEarlier:
    """An analysis that has passed the rules on its own rows, beside the results before it."""

    new: ScreenedAnalysis
    past: Sequence[ScreenedAnalysis]  # the earlier results as this site has recorded them
    earlier: Sequence[EarlierRelease]  # the results to compare with, which all sites agree on
    held: Sequence[ScreenedAnalysis]  # this site's part of those, under the agreed names
    linked: LinkedRows
    scope: Scope
    can_be_rounded: bool  # the new result is a model whose digits can be withheld
    # The analysis's own sets may then leave a few patients. The search must go on past those, or
    # the waiver would cover a difference from an earlier result as well.
    is_cell_waived: bool

    @property
    def views(self) -> tuple[View, ...]:
        """The first is of all the rows that are judged."""
        return self.scope.views(others_have_rows=True)
