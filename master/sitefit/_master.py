"""The investigator's identity and folder."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import msgspec

from sitefit import _files
from sitefit_protocol.advice import advice, command
from sitefit_protocol.cards import MasterCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.receipts import KeptReceipt

CARD_FILE = "master-card.json"
_KEY_FILE = "master.key"
_LAB_FILE = "only-local-sites"  # marks the temporary folder of a dry run's master


def default_home() -> Path:
    """Returns the master's folder: SITEFIT_HOME, or else .sitefit in the user's home."""
    return Path(os.environ.get("SITEFIT_HOME") or Path.home() / ".sitefit").absolute()


@dataclass(frozen=True)
class Master:
    """An investigator's signing key and card, and the folder in which they are kept."""

    key: SigningKey
    card: MasterCard
    home: Path | None = None  # None for one that lives only as long as a dry run
    # Its sites are a dry run's, on this machine. It waits for them however slow they are.
    has_local_sites: bool = False

    @classmethod
    def temporary(cls, name: str) -> "Master":
        """Returns a new master that is not stored. Raises SetupError if the name will not do."""
        key = SigningKey()
        try:
            return cls(key, MasterCard(name=name, signing_key=key.public))
        except ValueError as error:
            raise SetupError(f"{name!r} will not do: {error}.", "Choose another name.") from None

    @classmethod
    def create(cls, name: str, home: Path | None = None) -> "Master":
        """Makes and stores a new master. Raises SetupError if the folder holds one already."""
        home = home or default_home()
        if (home / _KEY_FILE).exists():
            raise SetupError(
                f"There is already a master in {home}, and sites know it by its key.",
                "Use it, or set SITEFIT_HOME to another folder.",
            )
        new = cls.temporary(name)
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        _files.write(home / CARD_FILE, to_json(new.card))
        _files.write(home / _KEY_FILE, new.key.to_bytes(), mode=0o600)
        return cls(new.key, new.card, home)

    @classmethod
    def load(cls, home: Path | None = None) -> "Master":
        """Returns the master in `home`. Raises SetupError if there is none, or its files do not
        match.
        """
        home = home or default_home()
        if not (home / _KEY_FILE).exists():
            raise SetupError(
                f"There is no master in {home}.",
                advice("Make one with {}.", command("init --name NAME")),
            )
        key = SigningKey.from_bytes(_files.read(home / _KEY_FILE))
        card = parse_card(_files.read(home / CARD_FILE), MasterCard)
        if card.signing_key != key.public:
            raise SetupError(f"The key and card in {home} do not match.", "Restore both.")
        return cls(key, card, home, has_local_sites=(home / _LAB_FILE).exists())

    def for_local_sites(self) -> "Master":
        """The same master, as a dry run's. Another process that loads its folder is told too."""
        if self.home:
            _files.write(self.home / _LAB_FILE, b"")
        return replace(self, has_local_sites=True)

    def keep(self, receipts: Iterable[KeptReceipt]) -> None:
        """Adds receipts to receipts/SITE-ID.jsonl, against which an auditor can check the site's
        log.

        Raises SetupError if they cannot be written.
        """
        if self.home is None:
            return
        folder = self.home / "receipts"
        in_order = sorted(receipts, key=lambda receipt: (receipt.site_id, receipt.seq))
        try:
            folder.mkdir(exist_ok=True)
            for site, theirs in groupby(in_order, key=lambda receipt: receipt.site_id):
                lines = msgspec.json.Encoder().encode_lines(list(theirs))
                _files.append_lines(folder / f"{site}.jsonl", lines)
        except OSError as error:
            raise SetupError(
                f"Cannot keep receipts in {folder}: {error.strerror}.",
                "Free some space there." if _files.is_disk_full(error) else "Make it writable.",
            ) from None
