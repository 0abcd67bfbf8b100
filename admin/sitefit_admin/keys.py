"""Renews the certificate, and replaces keys."""

from contextlib import closing

from sitefit_admin.common import acting, require_every_folder, stopped, suspensions
from sitefit_admin.worker_tasks import run_worker_task
from sitefit_console.steward import Steward
from sitefit_gateway.audit.log import KEY_FILE, AuditLog
from sitefit_gateway.storage.database import Database
from sitefit_network.certificates import is_made_here
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import SigningKey, fingerprint
from sitefit_runtime import certificates
from sitefit_runtime.files import write_file
from sitefit_runtime.home import PublicKeys, RetiredKeys, SiteHome

_NEW_IDENTITY = "The site has new keys, so the study needs its new card and a new approval."


def renew_certificate(home: SiteHome, actor: str) -> None:
    """The key stays, and so does the pin in the site's card."""
    require_every_folder(home)
    _require_own_certificate(home)
    with acting(home, actor) as steward, steward.act("certificate.renew"):
        certificates.write_self_signed(home, certificates.private_key(home))


def rotate_tls_key(home: SiteHome, actor: str) -> None:
    _require_own_certificate(home)
    with stopped(home), acting(home, actor) as steward, steward.act("key.rotate", key="tls"):
        certificates.create(home)


def rotate_storage_key(home: SiteHome, actor: str) -> None:
    with stopped(home), acting(home, actor) as steward, steward.act("key.rotate", key="storage"):
        run_worker_task(home, "rotate-storage")


def rotate_identity(home: SiteHome, actor: str) -> list[str]:
    """Replace the signing and audit keys. Returns the studies that are now suspended.

    They go together because a study's id holds both, while the fingerprint that people confirm
    with each other is of the signing key alone. If this is cut short, run it again.
    """
    with stopped(home), closing(Database(home)) as database:
        old, log = home.public_keys, AuditLog(home, database)
        if log.key.public == old.audit_key:
            Steward(home, log, actor).note("key.retire", fingerprint=fingerprint(old.signing_key))
        head = log.head()
        signing_key, *suspended = run_worker_task(home, "rotate-signing", _NEW_IDENTITY).split()
        retired = old.retired
        if log.key.public == old.audit_key:
            keys = {"signing_key": old.signing_key, "audit_key": old.audit_key}
            retired += (RetiredKeys(**keys, seq=head.seq, row_hash=head.row_hash),)
        audit_key = SigningKey()
        new = PublicKeys(signing_key=signing_key, audit_key=audit_key.public, retired=retired)
        write_file(home.public_keys_file, to_json(new), 0o644)
        write_file(home.audit / KEY_FILE, audit_key.to_bytes(), 0o640)
        home.public_keys = new

        steward = Steward(home, AuditLog(home, database), actor)
        steward.note("key.rotate", key="identity", fingerprint=fingerprint(signing_key))
        if suspended:
            steward.log.append(suspensions(suspended, "new-identity"))
    return suspended


def _require_own_certificate(home: SiteHome) -> None:
    if not is_made_here(certificates.certificate(home)):
        raise SetupError(
            "The certificate is the hospital's own, and sitefit does not replace it.",
            "Get a new one from its issuer, put it in place of the old, and restart the site.",
        )
