"""Applies the rules on queries, `likelihood` and `weight`, to each round of a fit.

A round that breaks one is not an objection. The solver is told that the step went "too far", and
tries a shorter one.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sitefit_policies.arrays import Floats
from sitefit_policies.facts import loads
from sitefit_policies.profile import Profile
from sitefit_policies.scope import Scope
from sitefit_protocol.facts import QueryFacts


@dataclass(frozen=True, kw_only=True)
class QueryRules:
    scope: Scope
    rows: int  # that the analysis uses at this site
    own: tuple[Profile, Collection[str]]  # this site's profile, and what its steward waived
    strictest: tuple[Profile, Collection[str]]  # the same over all sites, since all must agree

    def share_of(self, answer: Floats, facts: QueryFacts) -> tuple[Floats, str]:
        """What this site sends, and the rule that refuses the step on its own rows, if any."""
        if self.scope.judges_sites_together:
            answer = np.concatenate([answer, loads.as_sums(facts)])
        profile, waived = self.own
        is_judged = loads.is_judged_alone(self.rows, self.scope)
        rule = profile.query_refused_by(facts, waived) if is_judged else ""
        return answer, rule or ("" if np.isfinite(answer).all() else "finite")

    def total_of(self, added: Floats, answer_size: int) -> tuple[Floats, str]:
        """The total for the solver, and the rule that refuses it on all sites' rows, if any."""
        total, sums = np.split(added, [answer_size])
        profile, waived = self.strictest
        return total, profile.query_refused_by(loads.of_sums(sums), waived) if sums.size else ""
