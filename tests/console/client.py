"""A browser without the browser: real HTTP to a real console."""

import html
import http.client
import re
import secrets
from http.cookies import SimpleCookie
from typing import NamedTuple
from urllib.parse import urlencode

from sitefit_console.store import open_accounts, open_state
from sitefit_network.access import host_and_port
from sitefit_web.signed_in.sessions import Sessions, form_token

PASSWORD = "correct horse battery"


class Page(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    html: str

    @property
    def text(self):
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", self.html)).split())

    @property
    def location(self):
        return self.headers.get("Location")

    def value(self, name):
        """Of the last input of that name."""
        tag = re.findall(rf'<input [^>]*name="{name}"[^>]*>', self.html)[-1]
        return html.unescape("".join(re.findall(r'value="([^"]*)"', tag)))

    def rows(self):
        """The numbers of the audit rows that it links to, in order."""
        return [int(seq) for seq in re.findall(r'href="/log/(\d+)"', self.html)]


class Client:
    def __init__(self, home, source="127.0.0.1", tls=None):
        self.cookies = {}
        self.name = ""
        self._port = host_and_port(home.settings.console)[1]
        self._options = {"timeout": 30, "source_address": (source, 0)}
        self._tls = tls

    def request(self, method, path, body=None, headers=()):
        if self._tls:
            link = http.client.HTTPSConnection(
                "localhost", self._port, context=self._tls, **self._options
            )
        else:
            link = http.client.HTTPConnection("127.0.0.1", self._port, **self._options)
        cookies = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        try:
            link.request(method, path, body, {"Cookie": cookies, **dict(headers)})
            response = link.getresponse()
            page = Page(response.status, response.headers, response.read().decode(errors="replace"))
        finally:
            link.close()
        for name, morsel in SimpleCookie(page.headers.get("Set-Cookie", "")).items():
            self.cookies[name] = morsel.value
        return page

    def get(self, path, headers=(), **query):
        return self.request("GET", f"{path}?{urlencode(query)}" if query else path, None, headers)

    def post(self, path, fields=(), headers=(), file=None):
        """`file` is a name and its bytes."""
        if not self.cookies:
            self.get("/sign-in")
        (cookie,) = self.cookies.values()
        fields = {"form_token": form_token(cookie), **dict(fields)}
        if file is None:
            kind, body = "application/x-www-form-urlencoded", urlencode(fields).encode()
        else:
            kind, body = _multipart(fields, *file)
        return self.request("POST", path, body, {"Content-Type": kind, **dict(headers)})

    def submit(self, path, fields=(), file=None):
        """Send a form and follow any redirect. `reload` then does what a browser's button would."""
        self.reload = lambda: self.post(path, fields, file=file)
        answer = self.reload()
        if answer.location:
            self.reload = lambda: self.get(answer.location)
            return self.reload()
        return answer

    def sign_in(self, name, password=PASSWORD, path="/sign-in"):
        return self.post(path, {"name": name, "password": password})

    def choose_password(self, path, name="", password=PASSWORD):
        return self.post(path, {"name": name, "password": password, "repeated": password})


def _multipart(fields, file_name, content):
    edge = secrets.token_hex()
    parts = [(f'name="{name}"', str(value).encode()) for name, value in fields.items()]
    parts.append((f'name="file"; filename="{file_name}"', content))
    body = b"".join(
        f"--{edge}\r\nContent-Disposition: form-data; {names}\r\n\r\n".encode() + value + b"\r\n"
        for names, value in parts
    )
    return f"multipart/form-data; boundary={edge}", body + f"--{edge}--\r\n".encode()


def invited(site, role="steward"):
    """A new user's name, and the path of their link."""
    name = f"{role}.{secrets.token_hex(3)}"
    return name, f"/welcome/{open_accounts(site.home).add(site.steward, name, role)}"


def signed_in(site, role):
    """A new user with a session, without the time that hashing a password takes."""
    client = Client(site.home)
    client.name, _ = invited(site, role)
    state = open_state(site.home)
    state.change("UPDATE users SET password_hash = 'none' WHERE name = ?", client.name)
    cookie = Sessions(state).start(client.name, "none")
    client.cookies[f"sitefit-{site.card.id[:8]}"] = cookie
    return client


def rows_since(site, seq, action):
    return [row for row in site.steward.log.rows(seq) if row.action == action]


def metric(client, series):
    found = re.search(rf"^{re.escape(series)} (\S+)$", client.get("/metrics").html, re.MULTILINE)
    return float(found[1]) if found else None
