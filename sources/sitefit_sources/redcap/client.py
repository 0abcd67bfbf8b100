"""Calls to one REDCap address: verified TLS, no proxy, no redirect, paced, with retries."""

import http.client
import json
import re
import ssl
from time import monotonic, sleep
from typing import Any
from urllib.parse import urlencode, urlsplit

from sitefit_network.client_tls import verifying_context
from sitefit_protocol.advice import SECRET, advice, setting
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources import limits
from sitefit_sources.settings import ApiSettings

FIRST_RETRY_SECONDS = 1.0  # doubles each time
_BURST = 20  # with the highest pace that may be set, under REDCap's 600 in any minute
_PASSING = (408, 429, 500, 502, 503, 504)
_TOKEN = re.compile(r"[0-9A-Fa-f]{32}")
_XML_ERROR = re.compile(r"<error>(.*?)</error>", re.DOTALL)
_HEADERS = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}
_CHECK_ADDRESS = "Check that the address is the API's own and ends in /api/."


class _PassingFault(Exception):
    """Worth another try."""


def check_token(token: str) -> str:
    if not _TOKEN.fullmatch(token.strip()):
        raise SetupError(
            "A REDCap source needs the project's API token: 32 digits and letters from A to F.",
            advice("Add the source with {}, and paste the token when asked.", SECRET),
        )
    return token.strip()


def tls_context(ca_file: str) -> ssl.SSLContext:
    try:
        return verifying_context(ca_file)
    except (OSError, ValueError):
        raise SetupError(
            f"The ca_file {printable(ca_file)} cannot be read as PEM certificates.",
            "Ask IT for the certificate of the hospital's authority.",
        ) from None


class Client:
    def __init__(self, url: str, token: str, settings: ApiSettings) -> None:
        self._url = urlsplit(url)
        self._token = token
        self._settings = settings
        self._tls = tls_context(settings.ca_file)
        self._interval = 60 / settings.requests_per_minute
        self._burst = min(_BURST, settings.requests_per_minute // 10)
        self._due = monotonic()

    def call(self, content: str, options: dict[str, str] | None = None) -> Any:
        form = {"token": self._token, "content": content, "format": "json", "returnFormat": "json"}
        body = urlencode(form | (options or {}), errors="surrogateescape").encode()
        attempts = self._settings.retries + 1
        for attempt in range(attempts):
            if attempt:
                sleep(FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
            self._pace()
            try:
                return self._understand(*self._post(body))
            except _PassingFault as fault:
                cause = str(fault)
        raise DataError(
            f"REDCap at {self._url.netloc} gave no usable reply in {attempts} tries: {cause}.",
            advice("Try again later. If it fails only on records, lower {}.", setting("batch=N")),
        )

    def _pace(self) -> None:
        now = monotonic()
        self._due = max(self._due, now) + self._interval
        sleep(max(0.0, self._due - now - (self._burst + 1) * self._interval))

    def _post(self, body: bytes) -> tuple[int, str]:
        # http.client knows nothing of proxies or redirects, so the token goes here and no further.
        connection = http.client.HTTPSConnection(
            self._url.netloc, timeout=self._settings.timeout_seconds, context=self._tls
        )
        try:
            connection.request("POST", self._url.path or "/", body, _HEADERS)
            with connection.getresponse() as reply:
                raw = bytearray()
                while len(raw) <= limits.REPLY_BYTES and (block := reply.read(1 << 20)):
                    raw += block
        except ssl.SSLCertVerificationError as error:
            raise SetupError(
                f"The certificate of {self._url.netloc} is not trusted ({error.verify_message}).",
                advice("If the hospital has its own authority, use {}.", setting("ca_file=PATH")),
            ) from None
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            raise _PassingFault(self._quote(str(error) or type(error).__name__)) from None
        finally:
            connection.close()
        if len(raw) > limits.REPLY_BYTES:
            raise DataError(
                f"A reply from REDCap is larger than the limit of {limits.REPLY_BYTES:,} bytes.",
                advice("Lower {}.", setting("batch=N")),
            )
        # A server that echoes the request must not get the token into a message.
        text = raw.decode("utf-8-sig", "surrogateescape")
        return reply.status, re.sub(self._token, "***", text, flags=re.IGNORECASE).strip()

    def _understand(self, status: int, text: str) -> Any:
        if 300 <= status < 400:
            raise SetupError(
                "REDCap answered with a redirect, which is never followed.",
                f"{_CHECK_ADDRESS} If the server has moved, IT must allow the new address.",
            )
        try:
            content = json.loads(text, strict=False)
        except (ValueError, RecursionError):
            content = None
        complaint = _complaint(content, text)
        if status in _PASSING:
            raise _PassingFault(f"status {status} {self._quote(complaint)}".strip())
        if status in (401, 403):
            raise SetupError(
                f"REDCap refused the token (status {status}). {self._quote(complaint)}".strip(),
                "Check the token, and that its user has the right to export by API.",
            )
        if complaint and status in (200, 400):
            raise DataError(
                f"REDCap reported an error: {self._quote(complaint)}.",
                advice(
                    "If it ran out of memory, lower {}. Otherwise ask its administrator.",
                    setting("batch=N"),
                ),
            )
        if status != 200 or text.startswith("<"):
            raise SetupError(
                f"The address answered with status {status} and no REDCap data.",
                f"{_CHECK_ADDRESS} A sign-on page must not stand in front of it.",
            )
        if text.startswith("The hostname ("):
            raise _PassingFault("it cannot reach its own database")
        if content is None:
            raise _PassingFault("the reply was empty, cut short or not JSON")
        return content

    def _quote(self, text: str) -> str:
        return printable(text.replace(self._token, "***")[:300]).rstrip(".")


def _complaint(content: Any, text: str) -> str:
    if isinstance(content, dict) and "error" in content:
        return str(content["error"]) or "no reason given"
    if content is None and text.startswith("ERROR:"):
        return text
    match = _XML_ERROR.search(text[:2000]) if content is None else None
    return match[1] if match else ""
