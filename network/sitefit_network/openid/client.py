"""The code flow with PKCE: sends a browser to the provider, and finds out who came back."""

import base64
import hashlib
import re
import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from sitefit_network.access import RateLimit
from sitefit_network.openid import errors, id_tokens
from sitefit_network.openid.client_secret import read_secret
from sitefit_network.openid.discovery import Description, describe, published_keys
from sitefit_network.openid.fetching import Reply, fetch
from sitefit_network.sign_in_settings import ProviderSettings
from sitefit_protocol.errors import SetupError

_MOST_AT_ONCE = 8  # half the threads that serve pages, so a provider that hangs leaves some free

_random = partial(secrets.token_urlsafe, 32)


@dataclass(frozen=True)
class Identity:
    issuer: str
    subject: str
    name: str  # only a label: the provider may give it to someone else later
    roles: frozenset[str]
    absent_claim: str = ""  # the name of the groups' claim, if the provider did not send it at all


@dataclass(frozen=True)
class SignInAttempt:
    """One browser's way to the provider and back."""

    client: "Client"
    provider: Description
    state: str = field(default_factory=_random, repr=False)
    nonce: str = field(default_factory=_random, repr=False)
    verifier: str = field(default_factory=_random, repr=False)

    @property
    def url(self) -> str:
        challenge = base64.urlsafe_b64encode(hashlib.sha256(self.verifier.encode()).digest())
        settings, endpoint = self.client.settings, self.provider.authorization_endpoint
        query = {
            **settings.authorization_parameters,
            "response_type": "code",
            "client_id": settings.client_id,
            "redirect_uri": self.client.redirect_uri,
            "scope": " ".join(dict.fromkeys(("openid", *settings.scopes))),
            "state": self.state,
            "nonce": self.nonce,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        return f"{endpoint}{'&' if '?' in endpoint else '?'}{urlencode(query, quote_via=quote)}"

    def finish(self, answer: Mapping[str, str]) -> Identity:
        """`answer` is the query that the browser came back with. The caller checks its state."""
        return self.client.identify(self, answer)


class Client:
    """Its methods block, and may be called from any thread."""

    def __init__(self, settings: ProviderSettings, folder: Path, redirect_uri: str) -> None:
        self.settings = settings
        self.label = settings.label
        self.redirect_uri = redirect_uri
        self._folder = folder
        self._ca_file = settings.ca_file and str(folder / settings.ca_file)
        self._turns = threading.Semaphore(_MOST_AT_ONCE)
        self._starts = RateLimit(per_second=0.1, burst=100)  # by address
        self._counting = threading.Lock()

    def begin(self, address: str) -> SignInAttempt:
        """The provider is asked each time, so that no browser is sent to one that is down."""
        with self._counting:
            if not self._starts.allows(address, time.monotonic()):
                raise SetupError(
                    "Too many sign-ins were started from your address.",
                    "Wait a minute.",
                    code="throttled",
                )
        with self._turn():
            return SignInAttempt(self, describe(self.settings.issuer, self._ca_file))

    def identify(self, attempt: SignInAttempt, answer: Mapping[str, str]) -> Identity:
        settings, provider = self.settings, attempt.provider

        # 1. The answer is this provider's (RFC 9207), and is a code.
        must_say = provider.authorization_response_iss_parameter_supported
        if answer.get("iss", None if must_say else settings.issuer) != settings.issuer:
            raise errors.untrusted("it does not name the issuer that was asked")
        if "error" in answer or not answer.get("code"):
            raise errors.refused(answer.get("error"))

        with self._turn():
            # 2. The code buys an ID token that was made for this client and this attempt.
            status, tokens = self._redeem(attempt, answer["code"])
            if status != 200:
                raise errors.refused(tokens.get("error"))
            if not isinstance(token := tokens.get("id_token"), str):
                raise errors.untrusted("it holds no ID token")
            keys = published_keys(provider, self._ca_file)
            claims = id_tokens.checked_claims(
                token, keys, settings.issuer, settings.client_id, attempt.nonce
            )

            # 3. Userinfo fills in what the token leaves out.
            groups = _claim(claims, settings.groups_claim)
            name = _claim(claims, settings.name_claim)
            if groups is None:
                self._refuse_overage(claims)
                more = self._userinfo(provider, tokens, claims["sub"])
                groups = _claim(more, settings.groups_claim)
                name = name or _claim(more, settings.name_claim)
            elif not name:
                with suppress(SetupError):  # nothing is decided by a name
                    more = self._userinfo(provider, tokens, claims["sub"])
                    name = _claim(more, settings.name_claim)

        held = groups if isinstance(groups, list) else [groups]
        roles = {role for role, given in settings.roles.items() if any(g in held for g in given)}
        name = name if isinstance(name, str) else ""
        absent = settings.groups_claim if groups is None else ""
        return Identity(settings.issuer, claims["sub"], name, frozenset(roles), absent)

    def check(self) -> None:
        """All that can be tried without a person."""
        if self.settings.client_secret_file:
            read_secret(self._folder / self.settings.client_secret_file)
        attempt = self.begin("")
        if not id_tokens.has_usable_key(published_keys(attempt.provider, self._ca_file)):
            raise errors.misconfigured(
                "The sign-in provider publishes no signing key that will do.",
                "give it an RSA key of 2048 bits or more",
            )
        self._redeem(attempt, _random())  # the code is refused, but a wrong secret is refused first

    def _redeem(self, attempt: SignInAttempt, code: str) -> Reply:
        settings, authorization = self.settings, ""
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": self.redirect_uri,
            "code_verifier": attempt.verifier,
            "client_id": settings.client_id,
        }
        if settings.client_secret_file:
            # Read each time, so that a new secret needs no restart.
            secret = read_secret(self._folder / settings.client_secret_file)
            if "client_secret_basic" in attempt.provider.token_endpoint_auth_methods_supported:
                pair = f"{quote(form.pop('client_id'), safe='')}:{quote(secret, safe='')}"
                authorization = f"Basic {base64.b64encode(pair.encode()).decode()}"
            else:
                form["client_secret"] = secret
        reply = fetch(attempt.provider.token_endpoint, self._ca_file, form, authorization)
        error = reply.content.get("error")
        if reply.status == 401 or error in ("invalid_client", "unauthorized_client"):
            raise errors.misconfigured(
                "The sign-in provider does not accept sitefit's client id or secret.",
                "check `client_id` and `client_secret_file`, and that the secret has not expired",
            )
        return reply

    def _userinfo(
        self, provider: Description, tokens: Mapping[str, Any], subject: str
    ) -> dict[str, Any]:
        access = tokens.get("access_token")
        if not provider.userinfo_endpoint:
            return {}
        if not (isinstance(access, str) and re.fullmatch(r"[!-~]+", access)):
            raise errors.untrusted("it holds no access token")
        status, more = fetch(provider.userinfo_endpoint, self._ca_file, None, f"Bearer {access}")
        if status != 200 or not more:
            raise errors.misconfigured(
                f"The ID token names no groups, and userinfo answered {status} without any.",
                f"have the provider put the claim `{self.settings.groups_claim}` in the ID token",
            )
        if more.get("sub") != subject:
            raise errors.untrusted("its userinfo is about someone else")
        return more

    def _refuse_overage(self, claims: Mapping[str, Any]) -> None:
        """Entra ID leaves out a long list of groups, and says where else it is."""
        elsewhere = claims.get("_claim_names")
        if isinstance(elsewhere, dict) and self.settings.groups_claim in elsewhere:
            raise errors.misconfigured(
                "You are in too many groups for the provider to list them.",
                "have it send only the groups that are assigned to sitefit, or use app roles",
            )

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if not self._turns.acquire(blocking=False):
            raise errors.down("it has yet to answer earlier sign-ins")
        try:
            yield
        finally:
            self._turns.release()


def _claim(claims: Mapping[str, Any], name: str) -> Any:
    """Dots lead into objects, unless a claim has that very name."""
    if name in claims:
        return claims[name]
    first, _, rest = name.partition(".")
    inner = claims.get(first)
    return _claim(inner, rest) if isinstance(inner, dict) else None
