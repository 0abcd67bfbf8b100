"""The consortia whose members this site trusts in pooled plans."""

from aiohttp import web

from sitefit_console.page_request import PageRequest
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import key_id
from sitefit_protocol.rosters import parse_roster


def show(request: PageRequest) -> web.Response:
    records = request.steward.rosters()
    in_force = {each.roster.name: each.roster for each in records if each.confirmed_at}
    own_id = key_id(request.console.home.public_keys.signing_key)
    return request.page("consortia", records=records, in_force=in_force, own_id=own_id)


def add(request: PageRequest) -> web.Response:
    if "file" not in request.form.files:
        raise SetupError("No roster was given.", "Choose its file.")
    roster = request.steward.add_roster(parse_roster(request.form.files["file"].content)).roster
    return request.go("/consortia", f"The roster of {roster.name} is added.")


def confirm(request: PageRequest) -> web.Response:
    record = request.steward.confirm_roster(request.form["fingerprint"])
    notice = f"{record.roster.name} is confirmed. Pooled plans of its members can be approved."
    return request.go("/consortia", notice)


def leave(request: PageRequest) -> web.Response:
    roster = request.steward.leave_roster(request.form["roster"])
    return request.go("/consortia", f"That roster of {roster.name} is removed.")
