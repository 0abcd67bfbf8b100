"""What the registry answers to a site or master whose key is proved."""

from typing import assert_never

from sitefit_hub.events import Person
from sitefit_hub.hub import Hub
from sitefit_hub.joining import USE_OF_A_FOUNDERS_LINK
from sitefit_hub.registry import member_id
from sitefit_protocol.cards import MasterCard, SiteCard
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.consortia import Consortium


def answer(hub: Hub, call: calls.Call, caller: str, address: str) -> calls.Answer:
    """Carries out a call from the holder of the key `caller`, and returns the answer.

    Raises SetupError if that key may not make the call.
    """
    found = _carry_out(hub, call, caller, address)
    is_in_full = isinstance(call, calls.LookInFull | calls.ReportInFull)
    return (
        found.for_earlier_release() if isinstance(found, Consortium) and not is_in_full else found
    )


def _carry_out(hub: Hub, call: calls.Call, caller: str, address: str) -> calls.Answer:
    registry = hub.registry
    if isinstance(call, calls.Join | calls.Found | calls.Report):
        _require_own(call.card, caller)

    # Whoever holds a link.
    match call:
        case calls.ReadLink():
            return _invitation(hub, call.ticket, caller)
        case calls.Join():
            by = Person(hub.store, f"key:{call.card.name}", address)
            return registry.describe(hub.joining.join(by, call))
        case calls.Found():
            by = Person(hub.store, f"key:{call.card.name}", address)
            return registry.describe(hub.joining.found(by, call))

    # A member.
    member = registry.member(call.consortium, caller)
    by = Person(hub.store, f"key:{member['name']}", address)
    match call:
        case calls.Look():
            pass
        case calls.Leave():
            registry.remove_member(by, call.consortium, member["name"])
            return calls.Done()
        case calls.Report():
            _require_role(member["role"], "site")
            registry.take_report(call)
        case calls.Invite():
            _require_role(member["role"], "coordinator")
            about = registry.row(call.consortium)
            hub.joining.invite(by, about, call.digest, call.name, call.role, call.days)
        case calls.Remove():
            _require_role(member["role"], "coordinator")
            _remove_member_or_link(hub, by, call.consortium, call.name)
        case calls.RemoveMember():
            _require_role(member["role"], "coordinator")
            registry.remove_member(by, call.consortium, call.name)
        case calls.WithdrawLink():
            _require_role(member["role"], "coordinator")
            hub.joining.withdraw_link(by, registry.row(call.consortium), call.name)
        case _:
            assert_never(call)
    return registry.describe(call.consortium)


def _remove_member_or_link(hub: Hub, by: Person, consortium: str, name: str) -> None:
    """If the name is both, a guess would either expel a hospital or leave in one that must go."""
    described, name = hub.registry.describe(consortium), name.strip()
    is_member = any(each.card.name == name for each in described.members)
    is_invited = any(each.name == name for each in described.invited)
    if is_member and is_invited:
        raise SetupError(
            f"{name} is a member and also has an unused link, so nothing was removed.",
            "Say which you mean with --member or --link. If your sitefit lacks those options, "
            "use the hub's pages.",
            code="ambiguous",
        )
    if is_member:
        hub.registry.remove_member(by, consortium, name)
    elif is_invited:
        hub.joining.withdraw_link(by, hub.registry.row(consortium), name)
    else:
        raise SetupError(f"No member or link is called {name}.", "Check the name.")


def _invitation(hub: Hub, ticket: str, caller: str) -> calls.Invitation:
    link = hub.joining.invitation(ticket, caller)
    if link["consortium"] is None:
        raise SetupError(
            "This link is for making a consortium.",
            USE_OF_A_FOUNDERS_LINK,
        )
    its = hub.registry.describe(link["consortium"])
    return calls.Invitation(
        role=link["role"],
        invited=link["name"],
        expires=link["expires"],
        name=its.name,
        question=its.question,
        variables=its.variables,
        contact=its.contact,
        sites=tuple(each.title for each in its.sites),
        investigators=tuple(each.title for each in its.investigators),
    )


def _require_own(card: SiteCard | MasterCard, caller: str) -> None:
    if member_id(card) != caller:
        raise SetupError("That card is not yours.", "Send your own.", code="forbidden")


def _require_role(held: str, needed: str) -> None:
    if held != needed:
        raise SetupError(f"Only a {needed} may do that.", "Ask the coordinator.", code="forbidden")
