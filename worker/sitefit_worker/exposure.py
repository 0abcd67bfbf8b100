"""Gives the rule `exposure` a study's budgets, for what its steward is told and must accept."""

from collections.abc import Mapping, Sequence

from sitefit_policies.profile import Profile
from sitefit_policies.rules.exposure import AnalysisExposure, StewardNotice
from sitefit_policies.scope import Scope
from sitefit_protocol.study import StudySpec
from sitefit_runtime.calls import Consent, Terms
from sitefit_worker.state.studies import Account, Approval, HeldStudy
from sitefit_worker.worker import Worker


def notice(
    profile: Profile,
    held: HeldStudy,
    terms: Terms,
    amounts: Sequence[tuple[Account, int]],
    unknowns: int,
) -> StewardNotice:
    """Returns what a steward is told about how much a study's results could give away.

    `amounts` has each analysis's account and the numbers that it may release. `unknowns` is how
    many values the whole study's rows hold.
    """
    analyses = [
        AnalysisExposure(most, a.rows, a.unknowns, a.elsewhere, a.has_small_group)
        for a, most in amounts
    ]
    scope, described = Scope.of_study(held.study).under(profile.limits()), held.description.analyses
    sharing = [n for n, each in described.items() if each.shares_times and n not in terms.struck]
    return profile.exposure.notice(
        scope, analyses, unknowns, terms.follow_ups, held.study.reruns, sharing
    )


def accounts_to_weigh(profile: Profile, study: StudySpec, approval: Approval) -> list[Account]:
    """Returns the accounts that the warning about exposure adds up.

    Follow-ups are left out where the warning already assumes that all the granted ones will run.
    """
    counts_grant = Scope.of_study(study).under(profile.limits()).has_lighter_rules
    return [a for n, a in approval.accounts.items() if n in study.analyses or not counts_grant]


def of_approval(
    worker: Worker, held: HeldStudy, approval: Approval, top_up: Mapping[str, int] | None = None
) -> StewardNotice:
    """Returns the notice for an approval's present budgets, plus any `top_up` for each extract."""
    added = top_up or {}
    amounts = [
        (account, worker.ledger.balance([account.extract]).most + added.get(account.extract, 0))
        for account in accounts_to_weigh(worker.profile, held.study, approval)
        if account.cost
    ]
    if not amounts:
        return StewardNotice()
    return notice(worker.profile, held, approval.terms, amounts, approval.unknowns)


def require_consent(profile: Profile, warning: str, consent: Consent) -> None:
    """Raises DataError unless the steward has accepted `warning` as the profile demands."""
    profile.warnings.require_consent(warning, consent.how, consent.warning)
