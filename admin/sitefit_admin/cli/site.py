"""Commands that make and run a site."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sitefit_admin.cli.common import home_of, operator, say
from sitefit_admin.cli.users import link
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError


def init(
    context: typer.Context,
    name: Annotated[str, typer.Option(help="The hospital, as others will see it.")],
    url: Annotated[
        str | None,
        typer.Option(
            help="Where masters reach it: https://HOST:PORT. Leave it out to open no port."
        ),
    ] = None,
    hub: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="A hub that it may contact. Repeatable.")
    ] = None,
    ca_file: Annotated[
        Path | None, typer.Option(help="The hospital's certificate authority, for hubs, in PEM.")
    ] = None,
    console: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Default: 127.0.0.1, at the URL's port + 1000, or 9443."
        ),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: the URL's port.")
    ] = None,
    policy: Annotated[str, typer.Option(help="standard, strict, or a file.")] = "standard",
    certificate: Annotated[Path | None, typer.Option(help="Your own, in PEM.")] = None,
    key: Annotated[Path | None, typer.Option(help="That certificate's key.")] = None,
    database: Annotated[
        str | None, typer.Option(metavar="URL", help="PostgreSQL, instead of SQLite.")
    ] = None,
    contact: Annotated[
        str | None, typer.Option(help="Whom investigators may write to, such as an email address.")
    ] = None,
) -> None:
    """Make a site's folder, keys and certificate.

    Example: sitefit-site init --name north --url https://sitefit.north.example:8443
    """
    from sitefit_admin.setup import create_site
    from sitefit_runtime.certificates import site_card
    from sitefit_runtime.profiles import BUILT_IN

    if (certificate is None) != (key is None):
        raise SetupError("--certificate and --key go together.", "Give both, or neither.")
    if not (url or hub):
        raise SetupError("Nobody could reach the site.", "Give --url, or --hub to open no port.")
    profile = policy if policy in BUILT_IN else str(Path(policy).absolute())
    choices: dict[str, Any] = {"name": name, "policy": profile}
    given = {"url": url, "hubs": hub, "console": console, "listen": listen, "database": database}
    given["contact"] = contact
    given["ca_file"] = str(ca_file.absolute()) if ca_file else None
    choices |= {setting: value for setting, value in given.items() if value}
    if certificate and key:
        choices["tls"] = {"certificate": str(certificate.absolute()), "key": str(key.absolute())}
    home = create_site(context.obj, choices, operator())
    say(f"Made the site {name} in {home.root}. Its fingerprint: {site_card(home).fingerprint}")
    then = (
        "paste the coordinator's link into its console" if hub else "send out `sitefit-site card`"
    )
    say(
        f"Next: start it with `sitefit-site serve --home {shlex.quote(str(home.root))}`, and "
        f"{then}."
    )
    link(context)


def serve(
    context: typer.Context,
    only: Annotated[
        str | None,
        typer.Option(metavar="PART", help="Be just one process, under a service manager."),
    ] = None,
) -> None:
    """Run the site until Ctrl-C or SIGTERM.

    Example: sitefit-site serve
    """
    from sitefit_admin import supervisor
    from sitefit_console.address import console_url

    home = home_of(context)
    settings = home.settings
    if only is not None:
        if only not in supervisor.PARTS:
            raise SetupError(f"There is no part {only!r}.", f"Use {', '.join(supervisor.PARTS)}.")
        supervisor.become(home, only)

    def tell(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    place = f"through {', '.join(settings.hubs)}" if settings.is_relayed else settings.url
    ready = f"{settings.name} is serving {place}\nIts console is at {console_url(settings)}"
    supervisor.supervise(home, lambda: tell(ready), tell)


def card(context: typer.Context) -> None:
    """Print the site's card, which investigators add to their studies.

    Example: sitefit-site card > north.json
    """
    from sitefit_runtime.certificates import site_card

    own = site_card(home_of(context))
    sys.stdout.buffer.write(to_json(own))
    print(f"Fingerprint: {own.fingerprint}", file=sys.stderr)


def policy(
    context: typer.Context, name: Annotated[str, typer.Argument(help="standard or strict")]
) -> None:
    """Print a built-in disclosure profile, to read or to copy and tighten.

    Example: sitefit-site policy strict > our-policy.toml
    """
    from sitefit_runtime.profiles import BUILT_IN, built_in_text

    if name not in BUILT_IN:
        raise SetupError(f"There is no built-in profile {name!r}.", f"Use {' or '.join(BUILT_IN)}.")
    sys.stdout.write(built_in_text(name))
