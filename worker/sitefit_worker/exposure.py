"""What a steward is told about the totals that workers exchange, and must accept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sitefit_policies.profile import Profile
from sitefit_policies.rules import NO_LIMIT, Exposure
from sitefit_protocol.errors import DataError
from sitefit_protocol.study import StudySpec
from sitefit_runtime.calls import Consent, Terms
from sitefit_worker.state.studies import Account, Approval
from sitefit_worker.worker import Worker

_TAMPERER = "A partner that tampered with its appliance"
_SMALL_GROUP = (
    "Some group here has only a few patients, and it could read their values unless the other "
    "sites have such patients too."
)
_TIMES = (
    "For an exact curve it would also see every patient's time, outcome and group, pooled over "
    "the other sites, and could match those between curves. For a validation it could find every "
    "patient's outcome and risk score, whose digits may spell out the values behind it."
)


class Told(NamedTuple):
    warning: str = ""  # that the steward must accept
    tampering: str = ""  # for every plan; the same as the warning, if there is one
    refusal: str = ""  # where the profile refuses in place of warning


def told(
    profile: Profile,
    study: StudySpec,
    terms: Terms,
    amounts: Sequence[tuple[Account, int]],
    unknowns: int,
) -> Told:
    """`amounts` are what each analysis may release. `unknowns` are of the whole study."""
    rule = profile.exposure
    if not study.is_plan:
        ((account, most),) = amounts
        return Told(rule.caution(account.rows, account.unknowns, most, account.elsewhere))
    found = _by_amount(rule, study, terms, amounts, unknowns)
    further = [_SMALL_GROUP] * any(account.has_small_group for account, _ in amounts)
    further += [_TIMES] * any(account.shares_times for account, _ in amounts)
    if further:
        sentence = " ".join([found.tampering, *further])
        return found._replace(warning=sentence, tampering=sentence)
    return found


def of_approval(worker: Worker, study: StudySpec, approval: Approval, top_up: int = 0) -> Told:
    """With the budgets that the ledger has now, each raised by `top_up` numbers."""
    amounts = [
        (account, worker.ledger.balance([account.extract]).most + top_up)
        for account in approval.accounts.values()
        if account.cost
    ]
    if not amounts:
        return Told()
    return told(worker.profile, study, approval.terms, amounts, approval.unknowns)


def require_consent(profile: Profile, warning: str, consent: Consent) -> None:
    """Raise unless an act that carries this warning may go ahead."""
    if not warning:
        return
    if consent.how == "asked" and consent.warning != warning:
        changed = " It has changed since you read it." if consent.warning else ""
        raise DataError(
            f"The warning about patients' values is not accepted, so nothing was done.{changed}",
            "Read it, and try again if you accept it.",
            code="exposure",
        )
    if consent.how == "not-asked" and profile.warnings.require_acceptance:
        raise DataError(
            "This site's profile requires that someone accepts the warning about patients' "
            "values, so nothing was done.",
            "Run the command in a terminal, or add --accept-exposure.",
            code="exposure",
        )


def _by_amount(
    rule: Exposure,
    study: StudySpec,
    terms: Terms,
    amounts: Sequence[tuple[Account, int]],
    unknowns: int,
) -> Told:
    whole = sum(most for _, most in amounts)
    sums = "any number of sums" if whole >= NO_LIMIT else f"up to {whole:,} sums"
    could = f"{_TAMPERER} would see {'the pooled counts and ' * study.is_pooled}{sums}"
    if study.is_pooled and terms.follow_ups:
        sentence = (
            f"{could}, and could aim a follow-up at one patient by making up its own counts. So it "
            "could work rows out, however large the sites are."
        )
        return Told(sentence, sentence, rule.refuse * f"{sentence} Do not allow follow-ups.")
    # A count has no values behind it to work out.
    is_small = any(
        rule.caution(a.rows, a.unknowns, most, a.elsewhere)
        for a, most in amounts
        if a.unknowns != a.rows or not a.rows
    )
    if not is_small and whole <= rule.per_number_held * unknowns:
        sentence = f"{could}. They could give a small count, but are too few to solve for rows."
        return Told(tampering=sentence + " Follow-ups stop before it is enough." * terms.follow_ups)
    if not study.is_pooled:
        sentence = f"{could}, and could work some of this site's rows out from that much."
        sentence += " Each follow-up adds to it." * terms.follow_ups
        return Told(sentence, sentence, rule.refuse * f"{sentence} Strike some analyses.")
    sentence = (
        f"{could}, and could work some rows out from that much, unless the sites other than "
        f"itself hold at least {math.ceil(min(whole, NO_LIMIT) / rule.per_number_held):,} values "
        f"between them. This site holds {unknowns:,}."
    )
    if rule.refuse:
        return Told(
            tampering=f"{sentence} Each analysis is refused at its screening if they do not."
        )
    return Told(sentence, sentence)
