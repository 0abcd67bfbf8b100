"""Commands that keep a site healthy over the years."""

import shlex
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli.common import home_of, operator, say
from sitefit_terminal.commands import ask_passphrase


class Key(StrEnum):
    tls = "tls"
    identity = "identity"
    storage = "storage"


def doctor(context: typer.Context) -> None:
    """Check the site, and say how to mend what is wrong. Exits with 1 if a check fails.

    Example: sitefit-site doctor
    """
    from sitefit_admin.doctor import examine

    verdicts = set()
    for finding in examine(home_of(context), operator()):
        say(f"{finding.verdict:<8} {finding.check:<12} {finding.text}")
        verdicts.add(finding.verdict)
    if "FAILED" in verdicts:
        raise typer.Exit(1)


def backup(
    context: typer.Context, file: Annotated[Path, typer.Argument(help="A new file.")]
) -> None:
    """Write all of the site to an encrypted file, while it serves.

    It asks for a passphrase, or reads it from stdin.

    Example: sitefit-site backup /mnt/backups/north-2030-01.backup
    """
    from sitefit_admin.backup import back_up

    home = home_of(context)
    name = home.settings.name
    left_out = back_up(home, file, ask_passphrase(twice=True), operator())
    say(f"Wrote {file}. It holds the keys and snapshots of {name}: keep its passphrase apart.")
    for path in left_out:
        say(f"Not in it, as it lies outside the site's folder: {path}")


def restore(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="From `sitefit-site backup`.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Set aside the stopped site that is here.")
    ] = False,
    database: Annotated[
        str | None,
        typer.Option(metavar="URL|sqlite", help="Where the audit log is to be from now on."),
    ] = None,
) -> None:
    """Bring a site back, with its studies suspended, masters revoked and passwords ended.

    It asks for the passphrase, or reads it from stdin.

    Example: sitefit-site restore north-2030-01.backup
    """
    from sitefit_admin.restore import restore as restore_site

    url = "" if database == "sqlite" else database
    done = restore_site(
        home_of(context), file, ask_passphrase(twice=False), operator(), url, replace
    )
    say(f"Restored the site as it was on {done.made}.")
    if done.replaced:
        say(f"The site that was here is in {done.replaced}. Delete it once you are sure.")
    if done.newer_rows:
        say(f"PostgreSQL kept {done.newer_rows:,} newer audit rows. Read them with `audit tail`.")
    else:
        say("Whatever was released or decided after that is not in the audit log.")
    if done.revoked:
        say("Every master is revoked. Let back in each that had not been revoked since:")
    for card, master in done.revoked.items():
        networks = [word for each in master.networks for word in ("--network", each)]
        command = shlex.join(["sitefit-site", "master", "add", str(card), *networks])
        say(f"  {command}  # {master.name}")
    say(
        "Every roster is unconfirmed, since members may have changed. Pooled plans wait until a "
        "steward confirms each again, under Consortia or with `sitefit-site consortium confirm`."
    )
    if done.suspended:
        say("These studies are suspended, and what was left of their budgets counts as spent.")
        say("So does any grant of follow-ups, which `study renew-follow-ups` makes whole again.")
        say("Withdraw each that had been withdrawn since; `study resume` and `top-up` the rest:")
    for study in done.suspended:
        say(f"  {study[:12]}")
    if done.suspended:
        say("If a patient has withdrawn consent since, run `source purge` before resuming any.")
    if done.password_links:
        say(
            "Every console password is ended. Give these links to those who still have their roles:"
        )
    for name, link in done.password_links.items():
        say(f"  {name}: {link}")
    if done.password_links:
        say("Second factors and recovery codes are as they were then. Have users make new codes.")


def renew_certificate(context: typer.Context) -> None:
    """Renew the site's own TLS certificate. Cards and studies stay as they are.

    Example: sitefit-site renew-certificate
    """
    from sitefit_admin import keys
    from sitefit_runtime import certificates

    home = home_of(context)
    keys.renew_certificate(home, operator())
    end = certificates.certificate(home).not_valid_after_utc
    say(f"The new certificate lasts until {end:%Y-%m-%d}. The gateway takes it up at its restart.")


def rotate_key(context: typer.Context, key: Annotated[Key, typer.Argument()]) -> None:
    """Replace a key of the stopped site.

    tls: masters need the new card, and approvals stay. identity (the signing and audit keys):
    every study needs the new card and a new approval. storage: no study is affected.

    Example: sitefit-site rotate-key tls
    """
    from sitefit_admin import keys
    from sitefit_runtime.certificates import site_card

    home = home_of(context)
    if key is Key.storage:
        keys.rotate_storage_key(home, operator())
        say("All that the worker stores is now under a new key. No study is affected.")
    elif key is Key.tls:
        keys.rotate_tls_key(home, operator())
        say("The site has a new TLS key. Approvals stay.")
        say("Send `sitefit-site card` to each master, who needs it for `sitefit add-site`.")
    else:
        suspended = keys.rotate_identity(home, operator())
        say(f"The site has a new identity, with the fingerprint {site_card(home).fingerprint}")
        say(f"Studies suspended: {len(suspended)}. Each must be proposed and approved anew.")
        say("Send `sitefit-site card` to each master, and tell them to stop trusting the old one.")


def move_to_postgres(
    context: typer.Context, url: Annotated[str, typer.Argument(help="An empty database.")]
) -> None:
    """Move a stopped site's audit log and access state from SQLite to PostgreSQL.

    Example: sitefit-site move-to-postgres postgresql://sitefit@db.north.example/sitefit
    """
    from sitefit_admin import audit_store

    old = audit_store.move_to_postgres(home_of(context), url, operator())
    say(f"The site now uses PostgreSQL. Once `audit verify` passes, you may delete {old}.")


COMMANDS: tuple[Callable[..., None], ...] = (
    doctor,
    backup,
    restore,
    renew_certificate,
    rotate_key,
    move_to_postgres,
)
