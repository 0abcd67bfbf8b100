"""Doing what IT does to a site: its command, its database, and starting and stopping it."""

import secrets
from contextlib import ExitStack, contextmanager

import sqlalchemy as sa
from typer.testing import CliRunner

from sitefit._lab.launcher import shared_host
from sitefit_admin.cli import app
from sitefit_protocol.errors import SitefitError
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import wait_until_ready

PASSPHRASE = "a passphrase for tests"


def site_command(home, *arguments, stdin=PASSPHRASE, ok=True):
    """`sitefit-site`, in this process to save its start-up. Returns all that it said."""
    words = ["--home", home.root if isinstance(home, SiteHome) else home, *arguments]
    result = CliRunner().invoke(app, list(map(str, words)), input=f"{stdin}\n")
    said = result.output
    if isinstance(result.exception, SitefitError):
        said += str(result.exception)
    elif result.exception and not isinstance(result.exception, SystemExit):
        raise result.exception
    assert ok is None or (result.exit_code == 0) == ok, said
    return said


def new_database(server):
    name = f"audit_{secrets.token_hex(6)}"
    server.execute(f"CREATE DATABASE {name}")
    return server.url_with_password.removesuffix("postgres") + name


def sql(database, *statements):
    with database.writing() as connection:
        for statement in statements:
            connection.execute(sa.text(statement))


def stop(site):
    for part in ("gateway", "worker"):
        site.stop(part)


@contextmanager
def serving(root, parts=("worker", "gateway")):
    """Run any site's folder, by forking the lab's host."""
    with shared_host() as host, ExitStack() as stack:
        for part in parts:
            pid, link = host.forks.spawn(part, str(root))
            stack.enter_context(link)
            stack.callback(host.forks.end, pid, gently=True)
            wait_until_ready(link, part)
        yield
