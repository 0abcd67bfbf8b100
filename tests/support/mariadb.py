"""A real, throw-away MariaDB on loopback, used as `support.postgres` is.

It offers TLS, with a certificate for 127.0.0.1 that is its own authority.
"""

import os
import secrets
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pymysql
import sqlalchemy as sa

from sitefit_network.certificates import key_pem, new_key, self_signed_pem
from support.needs import program
from support.sites import free_port

USER = "sitefit"


@dataclass
class Mariadb:
    port: int
    password: str
    certificate: Path

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    @property
    def url(self):
        return f"mariadb://{USER}@{self.address}/ward"

    def engine(self):
        url = f"mariadb+pymysql://{USER}:{self.password}@{self.address}/ward"
        return sa.create_engine(url, poolclass=sa.NullPool)

    def execute(self, statements):
        """Run standard SQL as the owner, and return the rows of the last statement."""
        connection = pymysql.connect(
            host="127.0.0.1",
            port=self.port,
            user=USER,
            password=self.password,
            database="ward",
            autocommit=True,
            sql_mode="ANSI_QUOTES,NO_BACKSLASH_ESCAPES",
            client_flag=pymysql.constants.CLIENT.MULTI_STATEMENTS,
        )
        with closing(connection), connection.cursor() as cursor:
            cursor.execute(statements)
            while cursor.nextset():
                pass
            return cursor.fetchall()


@contextmanager
def mariadb():
    daemon, install = (
        program(name, "mariadb-server") for name in ("mariadbd", "mariadb-install-db")
    )
    with tempfile.TemporaryDirectory(prefix="sitefit-mariadb-") as name:
        folder = Path(name)
        server = Mariadb(free_port(), secrets.token_hex(12), certificate_in(folder))
        common = [
            *("--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=4M"),
            *("--innodb-flush-log-at-trx-commit=0", "--innodb-flush-method=nosync"),
            *("--debug-no-sync", *["--user=root"] * (os.geteuid() == 0)),
        ]
        subprocess.run([install, *common, "--skip-test-db"], check=True, capture_output=True)
        (folder / "start.sql").write_text(
            "CREATE DATABASE ward CHARACTER SET utf8mb4;\n"
            f"GRANT ALL ON *.* TO {USER}@'127.0.0.1' IDENTIFIED BY '{server.password}' "
            "WITH GRANT OPTION;\n"
        )
        options = [
            *("--bind-address=127.0.0.1", f"--port={server.port}", "--skip-name-resolve"),
            *(f"--socket={folder}/socket", f"--init-file={folder}/start.sql"),
            *(f"--ssl-cert={server.certificate}", f"--ssl-key={folder}/key.pem"),
        ]
        log = folder / "log"
        with log.open("w") as file:
            process = subprocess.Popen([daemon, *common, *options], stdout=file, stderr=file)
        try:
            deadline = time.monotonic() + 60
            while "ready for connections" not in log.read_text():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"MariaDB did not start:\n{log.read_text()}")
                time.sleep(0.02)
            yield server
        finally:
            process.kill()
            process.wait(30)


def certificate_in(folder):
    key = new_key()
    (folder / "key.pem").write_bytes(key_pem(key))
    (folder / "certificate.pem").write_bytes(self_signed_pem(key, "https://127.0.0.1"))
    return folder / "certificate.pem"
