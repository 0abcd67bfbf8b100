"""How many follow-ups a rounded plan has left. Each site counts, so that is the least of them."""

from collections.abc import Sequence

from sitefit._blocking import wait_for
from sitefit._master import Master
from sitefit._standing import Standing, status
from sitefit._study import Study, require_study
from sitefit_protocol.advice import Text, advice, command
from sitefit_protocol.errors import SiteRefused
from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT

SPENT = "follow-ups-spent"


def follow_ups_left(study: Study) -> int | None:
    """Ask the sites how many new follow-ups a plan may still run.

    A steward's grant is for 30, and can be renewed. Repeating a follow-up on the same rows is free.

    Args:
        study: A plan whose sites were added with `sitefit add-site`.

    Returns:
        The least number over the sites, which is 0 if one has not approved the plan with
        follow-ups. It is None for a catalogue or a study with every digit, which have no grant.

    Raises:
        SiteRefused: If a site does not accept your request.
        SiteUnavailable: If a site cannot be reached or trusted.
        StudyError: If the study has no sites.
        SetupError: If there is no key in SITEFIT_HOME, or the study is another master's.
    """
    require_study(study)
    if not may_have_grant(study):
        return None
    standings = wait_for(status(study, Master.load()))
    if error := next((each.error for each in standings if each.error), None):
        raise error
    return least(standings)


def may_have_grant(study: Study) -> bool:
    """Returns whether this is the kind of study that has a grant: a rounded plan."""
    return study._spec.is_rounded and not study._spec.is_catalogue


def least(standings: Sequence[Standing]) -> int | None:
    """Returns the fewest follow-ups that any site has left, or None if a site did not answer."""
    if any(each.error for each in standings):
        return None
    return min(each.follow_ups_left or 0 for each in standings)


def in_words(plan: Study, standings: Sequence[Standing], *, are_local: bool = False) -> str:
    """Returns a sentence on the follow-ups left. It is "" unless a rounded plan is approved."""
    answered = [each for each in standings if not each.error]
    in_force = all(each.state in ("approved", "suspended") for each in answered)
    if not (may_have_grant(plan) and answered and in_force):
        return ""
    if without := [each.site for each in answered if each.follow_ups_left is None]:
        return f"Follow-ups are not allowed at {', '.join(without)}."
    left = f"{least(answered)} of {FOLLOW_UPS_IN_A_GRANT}"
    if are_local:
        return f"Follow-ups left at these local sites: {left}. No hospital's grant was used."
    if spent := _with_none_left(answered):
        return f"Follow-ups left: {left}. {_ask_for_renewal(spent)}."
    if silent := [each.site for each in standings if each.error]:
        return f"Follow-ups left: at most {left}, since {', '.join(silent)} did not say."
    return f"Follow-ups left: {left}."


def none_left(standings: Sequence[Standing], *, are_local: bool) -> SiteRefused:
    """Returns the error for a grant that is used up, which names the sites to ask.

    Every site stops a run that one site's grant does not cover, so the refusal alone does not say.
    """
    spent = _with_none_left(standings)
    next_step: Text = f"{_ask_for_renewal(spent)}, or add the analysis by an amendment."
    if are_local:
        next_step = "Try fewer at a time, or start the local sites again."
    elif not spent:
        next_step = advice("See {} for the sites whose stewards must renew it.", command("status"))
    return SiteRefused(
        f"The grant of {FOLLOW_UPS_IN_A_GRANT} follow-ups is used up, so only those that have run "
        "on the same rows can run again.",
        next_step,
        code=SPENT,
    )


def _with_none_left(standings: Sequence[Standing]) -> list[str]:
    return [each.site for each in standings if each.follow_ups_left == 0]


def _ask_for_renewal(sites: Sequence[str]) -> str:
    return f"Ask the steward{'s' * (len(sites) > 1)} of {', '.join(sites)} to renew the grant"
