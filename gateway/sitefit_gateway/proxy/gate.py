"""The one path from a request to a release."""

import asyncio
import logging
import re
import time
from collections.abc import Callable
from concurrent.futures import Executor

from aiohttp import web
from msgspec.structs import replace

from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.audit.rows import Entry, Row
from sitefit_gateway.proxy.batching import Batched
from sitefit_gateway.proxy.bodies import Bodies
from sitefit_gateway.proxy.floods import Floods
from sitefit_gateway.proxy.late_rows import LateRows
from sitefit_gateway.proxy.shapes import asked_for, check_reply
from sitefit_gateway.storage.access import Access, RegisteredMaster
from sitefit_network.access import RateLimit, client_address
from sitefit_policies.routes import Target, match_route
from sitefit_protocol import tokens
from sitefit_protocol.encoding import b64, pack, printable, sha256
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_protocol.keys import key_id
from sitefit_protocol.messages import (
    CONTENT_TYPE,
    DESIGN_HEADER,
    EXPIRES_HEADER,
    RECEIPT_HEADER,
    Hello,
    Receipt,
    Refusal,
    Signed,
)
from sitefit_protocol.refusals import REFUSALS, Denied
from sitefit_runtime.calls import Forward, Forwarded
from sitefit_runtime.home import SiteHome
from sitefit_runtime.worker_link import WorkerLink

# A forged token is told no more than an unknown master is.
_TOKEN_REFUSALS = {
    "token-malformed": "unregistered",
    "token-forged": "unregistered",
    "clock": "clock",
    "version": "version",
}
_BURST_SECONDS = 5
_RATE_REFUSAL = pack(Refusal(code="rate"))

_log = logging.getLogger("sitefit.gateway")


class Gate:
    def __init__(self, home: SiteHome, log: AuditLog, worker: WorkerLink, thread: Executor) -> None:
        self._settings = home.settings
        self._site_id = key_id(home.public_keys.signing_key)
        self._audit_key = log.key
        self._worker = worker
        self._thread = thread
        self._access = Access(log.database)
        self._find_master = Batched(self._access.find, thread)
        self._admit = Batched(self._access.admit, thread)
        self._append = Batched(log.append, thread)
        self.late_rows = LateRows(worker, self._append)
        self._known: dict[str, RegisteredMaster] = {}  # for keys only, which never change
        rate = home.settings.limits.requests_per_second
        self._rate = RateLimit(rate, rate * _BURST_SECONDS)
        self._floods = Floods()
        self._flood_rows: dict[str, asyncio.Future[Row]] = {}  # by master
        self._bodies = Bodies(home.settings.limits.body_seconds)

    async def handle(
        self, request: web.BaseRequest, entry: Entry, on_admitted: Callable[[str], None]
    ) -> web.Response:
        """Each step passes or raises. Whichever it does, the last two steps follow."""
        started = time.monotonic()
        forwarded_for = ",".join(request.headers.getall("X-Forwarded-For", ()))
        entry.address = client_address(entry.address, forwarded_for, self._settings.trusted_proxies)
        entry.decision, status, conclusions = "denied", 200, list[Entry]()
        headers: dict[str, str] = {}
        try:
            # 1. The URL is on the allowlist.
            target = _route(request, entry)

            # 2. The size is within the route's limit. No body is read before step 6.
            if (request.content_length or 0) > target.max_body_bytes:
                raise Denied("too-large")

            # 3. A registered master signed the token, for this request, site and minute. It is
            #    new, and comes from one of that master's networks.
            token, claims = await self._verified_token(request, entry)
            if self._rate.tokens(claims.iss, time.monotonic()) < 1:
                raise Denied("rate")  # before the database is troubled
            admission = await self._admit((claims, entry.address, target.study))
            entry.actor_name = admission.master.name
            if admission.master.revoked:
                raise Denied("unregistered", "master-revoked")
            if not admission.master.may_call_from(entry.address):
                raise Denied("address")
            if not admission.is_first_use:
                raise Denied("token", "token-replayed")

            # 4. The master is within its rate. Only now is it charged, so that nobody who has
            #    copied its requests can starve it.
            if not self._rate.allows(claims.iss, time.monotonic()):
                raise Denied("rate")
            on_admitted(claims.iss)

            # 5. The study is this master's. From outside, another's looks like none at all.
            if target.study and target.action != "propose" and admission.owner != claims.iss:
                raise Denied("no-study", "not-own-study" if admission.owner else "unknown-study")

            # 6. The body is the one that the token names, and the worker answers.
            async with self._bodies.read(request, claims.iss, target.max_body_bytes) as body:
                if not claims.names_body(body):
                    raise Denied("token", "token-binding")
                entry.decision = "allowed"
                answer = await self._forward(request, target, token, body, entry)

            # 7. The reply has the declared shape.
            conclusions = check_reply(target, body, answer, entry)
            reply = answer.body
            if target.action == "open" and answer.expires:
                headers[EXPIRES_HEADER] = str(answer.expires)
        except Exception as error:
            denied = _as_denial(error)
            status, reply = REFUSALS[denied.code].status, pack(Refusal(code=denied.code))
            entry.reason = denied.reason
            if status >= 500:
                entry.decision = "failed"
            elif entry.decision == "allowed":
                entry.decision = "refused"

        # 8. The audit row is on disk, or nothing leaves. So is a row for each conclusion.
        entry.reply_bytes, entry.reply_hash = len(reply), sha256(reply)
        for each in conclusions:
            each.reply_hash = entry.reply_hash
        entry.micros = round((time.monotonic() - started) * 1e6)
        try:
            if entry.decision == "denied" and self._floods.is_part_of_one(entry):
                status, reply = REFUSALS["rate"].status, _RATE_REFUSAL
                row = await self._flood_row(entry)
            else:
                *_, row = await asyncio.gather(*map(self._append, [*conclusions, entry]))
        except Exception as error:
            _log_audit_fault(error)
            return refusal("audit-down")

        # 9. Release, with a receipt for a master.
        headers |= {RECEIPT_HEADER: self._receipt(row)} if row and entry.actor else {}
        return _response(status, reply, headers)

    async def record_denial(self, entry: Entry) -> None:
        if self._floods.is_part_of_one(entry):
            self._floods.count(entry)
        else:
            await self._append(entry)

    async def record_floods(self) -> None:
        self._flood_rows.clear()
        for tally in self._floods.take():
            try:
                await self._append(tally)
            except SitefitError:
                self._floods.count(tally)

    async def _flood_row(self, denial: Entry) -> Row | None:
        """Count a denial. A master's first of each period gets a row, for all their receipts."""
        if denial.actor and denial.actor not in self._flood_rows:
            first = replace(denial, action="flood", reply_bytes=len(_RATE_REFUSAL))
            first.reply_hash = sha256(_RATE_REFUSAL)
            self._flood_rows[denial.actor] = self._append(first)
        else:
            self._floods.count(denial)
        return await asyncio.shield(self._flood_rows[denial.actor]) if denial.actor else None

    async def _verified_token(
        self, request: web.BaseRequest, entry: Entry
    ) -> tuple[str, tokens.Claims]:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme != "Bearer":
            raise Denied("unregistered", "no-token")
        try:
            issuer = tokens.claimed_issuer(token)
            entry.detail = f"claims to be {issuer}"
            master = self._known.get(issuer) or await self._find_master(issuer)
            if master is None:
                raise Denied("unregistered", "unknown-master")
            self._known[issuer] = master
            key, method, path = master.signing_key, request.method, request.raw_path
            claims = tokens.verify(token, key, self._site_id, method, path, time.time())
        except ProtocolError as error:
            raise Denied(_TOKEN_REFUSALS.get(error.code, "token"), error.code) from None
        entry.actor, entry.actor_name, entry.detail = master.id, master.name, ""
        return token, claims

    async def _forward(
        self, request: web.BaseRequest, target: Target, token: str, body: bytes, entry: Entry
    ) -> Forwarded:
        if target.action == "hello":
            return Forwarded(body=pack(Hello(site=self._site_id)))
        design = request.headers.get(DESIGN_HEADER, "")
        if not re.fullmatch("([0-9a-f]{32})?", design):
            raise Denied("malformed")
        method, path = request.method, request.raw_path
        entry.detail = asked_for(target, body)
        call = Forward(method=method, path=path, token=token, body=body, design=design)
        answer = await self._worker.call(call)
        if answer.has_acts:
            await self.late_rows.write()
        if answer.refusal:
            raise Denied(answer.refusal, answer.reason)
        loop = asyncio.get_running_loop()
        if target.action == "propose":
            await loop.run_in_executor(self._thread, self._access.assign, target.study, entry.actor)
        elif target.action == "retract":
            await loop.run_in_executor(self._thread, self._access.unassign, target.study)
        return answer

    def _receipt(self, row: Row) -> str:
        receipt = Receipt(
            site=self._site_id, seq=row.seq, row_hash=row.row_hash, reply_hash=row.reply_hash
        )
        return b64(pack(Signed.of(receipt, self._audit_key, "receipt")))


def refusal(code: str) -> web.Response:
    return _response(REFUSALS[code].status, pack(Refusal(code=code)), {})


def _response(status: int, body: bytes, headers: dict[str, str]) -> web.Response:
    headers |= {"Content-Type": CONTENT_TYPE, "Cache-Control": "no-store", "Server": "sitefit"}
    return web.Response(status=status, body=body, headers=headers)


def _route(request: web.BaseRequest, entry: Entry) -> Target:
    try:
        target = match_route(request.method, request.raw_path)
    except Denied:
        entry.detail = printable(f"{request.method} {request.raw_path}"[:200])
        raise
    entry.action, entry.study = target.action, target.study
    entry.run, entry.round = target.run, target.round
    return target


def _log_audit_fault(error: Exception) -> None:
    """The database's own words are safe to log, since it holds no patient's value."""
    effect = "Nothing is released, as the audit log cannot be written"
    if isinstance(error, SitefitError) and error.code == "audit-down":
        _log.error("%s. %s", effect, printable(str(error)))
    else:
        _log.error(effect, exc_info=error)


def _as_denial(error: Exception) -> Denied:
    if isinstance(error, Denied) and error.code in REFUSALS:
        return error
    if isinstance(error, SitefitError) and error.code in ("audit-down", "worker-down"):
        if error.code == "audit-down":
            _log_audit_fault(error)
        return Denied(error.code)
    _log.error("A request failed", exc_info=error)
    return Denied("site-fault")
