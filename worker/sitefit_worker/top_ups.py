"""Works out how much a top-up adds to the budget of each analysis of an approval."""

from sitefit_policies.rules.budget import NO_LIMIT, lacking_for_one_fit
from sitefit_protocol.errors import SetupError
from sitefit_worker.state.ledger import Ledger
from sitefit_worker.state.studies import Approval


def lacking(ledger: Ledger, approval: Approval) -> dict[str, int]:
    """Returns, for each analysis whose budget does not cover one more fit, the numbers it lacks.

    A site cannot know whether another site's rows have changed, and so whether the next fit will be
    a free repeat. But what goes unused counts towards the next top-up, so nothing piles up.
    """
    found: dict[str, tuple[str, int]] = {}  # by extract, as two analyses that are alike share one
    for name, account in approval.accounts.items():
        budget, topped_up, spent = ledger.balance([account.extract])
        if account.cost and (lack := lacking_for_one_fit(account.cost, budget + topped_up, spent)):
            found.setdefault(account.extract, (name, lack))
    return dict(found.values())


def by_extract(ledger: Ledger, approval: Approval, numbers: int | None) -> dict[str, int]:
    """Returns the numbers to add to each extract's budget.

    `numbers` is a steward's figure for every analysis, or None for what each one lacks. Raises
    SetupError if the figure is out of range, or if none was given and nothing is lacking.
    """
    if numbers is not None:
        if not 0 < numbers <= NO_LIMIT:
            raise SetupError("The top-up is out of range.", "Give a positive whole number.")
        return dict.fromkeys(approval.extracts, numbers)
    if not (lacks := lacking(ledger, approval)):
        raise SetupError(
            "The budget here already covers one more run, so nothing was added.",
            "If the investigator's run still stops, another site needs the top-up.",
            code="no-top-up-needed",
        )
    return {approval.accounts[name].extract: lack for name, lack in lacks.items()}
