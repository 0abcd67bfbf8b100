import html
import http.client
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import pytest

from support.sites import BIN


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: str

    @property
    def text(self):
        """As a person reads it."""
        return " ".join(html.unescape(re.sub(r"<[^>]*>", "", self.body)).split())


class Workbench:
    """A running `sitefit workbench`, asked as its own pages ask it."""

    def __init__(self, link, folder):
        self.link = link
        self.address = urlsplit(link).netloc
        self.folder = folder  # all that it may write to
        self.home = folder / "home"
        self.cookie = ""
        self.cookie = self.ask("GET", f"/?{urlsplit(link).query}").headers["Set-Cookie"]

    def ask(self, method, path, body=None, **headers):
        usual = {"Cookie": self.cookie.partition(";")[0], "Origin": f"http://{self.address}"}
        sent = {k.replace("_", "-"): v for k, v in (usual | headers).items() if v is not None}
        connection = http.client.HTTPConnection(self.address, timeout=60)
        try:
            connection.request(method, path, body, sent)
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read().decode())
        finally:
            connection.close()

    def post(self, path, form=()):
        return self.ask("POST", path, urlencode(dict(form)))

    def upload(self, path, files):
        head = b'--edge\r\nContent-Disposition: form-data; name="file"; filename="%s"\r\n\r\n'
        parts = [head % name.encode() + content + b"\r\n" for name, content in files.items()]
        body = b"".join(parts) + b"--edge--\r\n"
        return self.ask("POST", path, body, Content_Type="multipart/form-data; boundary=edge")


@pytest.fixture(scope="package")
def running_workbench():
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as errors:
        folder = Path(name)  # short, for the trial sites' sockets
        with subprocess.Popen(
            [BIN / "sitefit", "workbench", "--no-browser"],
            env=os.environ | {"SITEFIT_HOME": str(folder / "home"), "TMPDIR": name},
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        ) as process:
            try:
                yield Workbench(process.stdout.readline().strip(), folder)
            finally:
                process.terminate()
        errors.seek(0)
        assert "Traceback" not in (said := errors.read()), said
        assert process.returncode == 0
        assert {path.name for path in folder.iterdir()} <= {"home"}


@pytest.fixture
def workbench(running_workbench, private_homes, monkeypatch):
    """As on first use. This process shares its SITEFIT_HOME."""
    shutil.rmtree(running_workbench.home, ignore_errors=True)
    monkeypatch.setenv("SITEFIT_HOME", str(running_workbench.home))
    return running_workbench
