"""The `sitefit-hub` command. Each command imports what it needs, so that `--help` is quick."""

import getpass
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sitefit_network.system import require_unix
from sitefit_protocol.errors import SetupError
from sitefit_protocol.text import aligned, time_text
from sitefit_terminal.commands import STYLE, ask_passphrase, run_command, version_option

if TYPE_CHECKING:
    from sitefit_hub.events import Person
    from sitefit_hub.hub import Hub

app = typer.Typer(help="Run a hub, through which hospitals that open no port join.", **STYLE)
users = typer.Typer(help="Who may sign in to the hub's pages.", **STYLE)
app.add_typer(users, name="user")

_HOME = Path("~/.sitefit-hub")

Home = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help=f"The hub's folder. Default: SITEFIT_HUB_HOME, or {_HOME}."),
]
Name = Annotated[str, typer.Argument(help="The name that they sign in with.")]
Database = Annotated[str | None, typer.Option(metavar="URL", help="PostgreSQL, instead of SQLite.")]


@app.callback()
def _options(
    context: typer.Context,
    home: Annotated[
        Path, typer.Option(envvar="SITEFIT_HUB_HOME", metavar="DIR", help="The hub's folder.")
    ] = _HOME,
    version: Annotated[bool, version_option("sitefit-hub")] = False,
) -> None:
    require_unix("A hub")
    context.obj = home


@app.command()
def init(
    context: typer.Context,
    url: Annotated[str, typer.Option(help="Where everyone reaches it: https://HOST[:PORT]")],
    name: Annotated[str, typer.Option(help="What its pages call it.")] = "hub",
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: the URL's port.")
    ] = None,
    certificate: Annotated[Path | None, typer.Option(help="Your own, in PEM.")] = None,
    key: Annotated[Path | None, typer.Option(help="That certificate's key.")] = None,
    behind_proxy: Annotated[
        str | None,
        typer.Option(metavar="127.0.0.1:PORT", help="Leave TLS to nginx, and listen only here."),
    ] = None,
    database: Database = None,
    home: Home = None,
) -> None:
    """Make a hub's folder, database and certificate.

    Example: sitefit-hub init --url https://hub.example.org
    """
    from sitefit_hub.setup import create_hub
    from sitefit_network.access import usual_listen

    if (certificate is None) != (key is None):
        raise SetupError("--certificate and --key go together.", "Give both, or neither.")
    if behind_proxy and (listen or certificate):
        raise SetupError(
            "Behind a proxy, the proxy has the certificate and the port.", "Choose one."
        )
    choices: dict[str, Any] = {"name": name, "url": url}
    if behind_proxy:
        choices |= {"listen_plain": behind_proxy, "trusted_proxies": ["127.0.0.1/32", "::1/128"]}
    else:
        choices["listen"] = listen or usual_listen(url.removesuffix("/"))
    if certificate and key:
        choices |= {"certificate": str(certificate.absolute()), "key": str(key.absolute())}
    choices |= {"database": database} if database else {}
    made = create_hub(_root(context, home), choices, _operator())
    print(f"Made the hub in {made.root}. Next: start it with `sitefit-hub serve`.")
    link(context, home)


@app.command()
def serve(context: typer.Context, home: Home = None) -> None:
    """Run the hub until Ctrl-C or SIGTERM.

    Example: sitefit-hub serve
    """
    import uvloop

    from sitefit_hub.home import HubHome
    from sitefit_hub.server import serving, start_logging
    from sitefit_network.serving import stop_signal

    async def run() -> None:
        stop = stop_signal()
        async with serving(HubHome(_root(context, home))) as hub:
            print(f"The hub is serving {hub.settings.url}", file=sys.stderr, flush=True)
            await stop.wait()

    start_logging()
    uvloop.run(run())


@app.command()
def backup(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    home: Home = None,
) -> None:
    """Write an encrypted backup, under a passphrase from the terminal or standard input.

    Example: sitefit-hub backup hub.backup
    """
    from sitefit_hub.backup import back_up

    hub, by = _opened(context, home)
    left_out = back_up(hub, file, ask_passphrase(twice=True), by.actor)
    print(f"Wrote {file}.")
    for name in left_out:
        print(f"It does not hold {name}. Keep a copy of that too.")


@app.command()
def restore(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The backup.")],
    database: Database = None,
    home: Home = None,
) -> None:
    """Make a hub's folder from a backup. Every local user then chooses a new password.

    Example: sitefit-hub restore hub.backup
    """
    from sitefit_hub.backup import restore as bring_back
    from sitefit_hub.events import latest_restore

    url = "" if database == "sqlite" else database
    links = bring_back(_root(context, home), file, ask_passphrase(twice=False), url, _operator())
    hub = _opened(context, home)[0]
    print(f"Restored the hub as it was at {latest_restore(hub.store)}. Unused links are gone.")
    print("Members who were removed since then are back, so remove them again.")
    print("Members who joined since then are missing, and need new links. It now has:")
    for about in hub.registry.all():
        members = ", ".join(each.title for each in hub.registry.describe(about["id"]).members)
        print(f"  {about['name']}: {members or 'no member'}")
    print("Second factors and recovery codes are as they were then. Have users make new codes.")
    if links:
        print(aligned(links.items()))


@users.command()
def add(
    context: typer.Context,
    name: Name,
    role: Annotated[str, typer.Option(help="coordinator or admin.")] = "coordinator",
    home: Home = None,
) -> None:
    """Add a user, and print the links that they start with.

    Example: sitefit-hub user add study.lead
    """
    hub, by = _opened(context, home)
    _say_link(hub, f"Give this link to {name}", hub.accounts.add(by, name, role))
    founding = hub.joining.founders_link(by, hub.accounts.get(name).name)
    print("They can make one consortium from their own computer, with:")
    print(f"sitefit consortium new NAME --hub {founding.text}")


@users.command("list")
def list_users(context: typer.Context, home: Home = None) -> None:
    """List the users."""
    rows = [
        (
            each.name,
            each.role,
            time_text(each.signed_in_at) if each.signed_in_at else "never",
            each.second_factor_text,
        )
        for each in _opened(context, home)[0].accounts.all()
    ]
    print(aligned([("name", "role", "last sign-in", "second factor"), *rows]))


@users.command()
def remove(context: typer.Context, name: Name, home: Home = None) -> None:
    """Remove a user, and sign them out at once. Admins take over their consortia."""
    from sitefit_web.signed_in.accounts import MAY_COME_BACK

    hub, by = _opened(context, home)
    user = hub.accounts.get(name)
    hub.accounts.remove(by, name)
    print(f"Removed. {MAY_COME_BACK}" if user.issuer else "Removed.")


@users.command()
def reset(context: typer.Context, name: Name, home: Home = None) -> None:
    """End a user's password and sessions, and print a link at which they choose a new one."""
    hub, by = _opened(context, home)
    _say_link(hub, "Give them this link", hub.accounts.reset(by, name))


@users.command("reset-second-factor")
def reset_second_factor(context: typer.Context, name: Name, home: Home = None) -> None:
    """End a user's second factor, recovery codes and sessions, as after a lost phone."""
    hub, by = _opened(context, home)
    hub.entrance.second_factors.reset(by, hub.accounts.get(name))
    print("They are signed out, and have no second factor now. Their password is unchanged.")


@users.command()
def link(context: typer.Context, home: Home = None) -> None:
    """Print a fresh link for making the first admin, unless there is an admin."""
    hub, by = _opened(context, home)
    if token := hub.accounts.setup_link(by):
        _say_link(hub, "Make the hub's first admin at this link", token)
    else:
        print("The hub has an admin. For a forgotten password, use `sitefit-hub user reset`.")


def main() -> None:
    """Runs the command, and turns an error into its message and an exit status."""
    run_command(app)


def _root(context: typer.Context, home: Path | None) -> Path:
    """`--home` may stand before or after a command's words."""
    return Path(home or context.obj).expanduser()


def _operator() -> str:
    return f"shell:{getpass.getuser()}"


def _opened(context: typer.Context, home: Path | None) -> tuple["Hub", "Person"]:
    from sitefit_hub.events import Person
    from sitefit_hub.home import HubHome
    from sitefit_hub.hub import Hub

    hub = Hub(HubHome(_root(context, home)))
    return hub, Person(hub.store, _operator())


def _say_link(hub: "Hub", what: str, token: str) -> None:
    from sitefit_web.signed_in.accounts import LINK_HOURS

    print(f"{what}. It works once, within {LINK_HOURS} hours:\n{hub.link_url(token)}")
