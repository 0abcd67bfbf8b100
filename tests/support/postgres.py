"""A real, throw-away PostgreSQL on loopback.

with postgres() as server:
    server.load("patients", frame)
    Source(location=server.url, secret=server.password, settings={"table": "patients"})
    Outbound(databases=(server.address,))
"""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg
import sqlalchemy as sa

from support.needs import program
from support.sites import free_port

USER = "sitefit"


@dataclass
class Postgres:
    port: int
    password: str
    _program: Path
    _folder: Path
    _process: subprocess.Popen | None = None

    def start(self):
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-F"]
        log = self._folder / "log"
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [self._program, *options],
                cwd=self._folder,
                stdout=file,
                stderr=file,
                **_hand_over(self._folder),
            )
        deadline = time.monotonic() + 60
        while "ready to accept connections" not in log.read_text():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.crash()
                raise RuntimeError(f"PostgreSQL did not start:\n{log.read_text()}")
            time.sleep(0.02)

    def crash(self):
        """Stop with no clean shutdown, so that the next start must recover."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait(30)

    @property
    def address(self):
        """For `databases` under [outbound]."""
        return f"127.0.0.1:{self.port}"

    @property
    def url(self):
        return f"postgresql://{USER}@{self.address}/postgres"

    @property
    def url_with_password(self):
        return f"postgresql+psycopg://{USER}:{self.password}@{self.address}/postgres"

    def engine(self):
        return sa.create_engine(self.url_with_password, poolclass=sa.NullPool)

    def connect(self):
        return psycopg.connect(self.url, password=self.password, autocommit=True)

    def execute(self, statements):
        """Run SQL as the owner, and return the rows of the first statement if it has any."""
        with self.connect() as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else None

    def load(self, table, frame):
        frame.to_sql(table, self.engine(), index=False, if_exists="replace")


@contextmanager
def postgres():
    initdb = Path(program("initdb", "postgresql")).resolve()
    # Not pytest's folder, which only its owner may enter: PostgreSQL refuses to run as root.
    folder = Path(tempfile.mkdtemp(prefix="sitefit-postgres-"))
    try:
        server = Postgres(free_port(), secrets.token_hex(12), initdb.with_name("postgres"), folder)
        (folder / "password").write_text(server.password)
        identity = _hand_over(folder)
        setup = ["-U", USER, "--pwfile=password", "--auth=scram-sha-256", "--no-sync"]
        subprocess.run(
            [initdb, "-D", "data", "--encoding=UTF8", "--locale=C", *setup],
            cwd=folder,
            check=True,
            capture_output=True,
            **identity,
        )
        server.start()
        try:
            yield server
        finally:
            server.crash()
    finally:
        shutil.rmtree(folder)


def _hand_over(folder):
    if os.geteuid() != 0:
        return {}
    account = pwd.getpwnam("nobody")
    for path in (folder, *folder.iterdir()):
        os.chown(path, account.pw_uid, account.pw_gid)
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
