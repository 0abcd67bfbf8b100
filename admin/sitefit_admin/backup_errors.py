"""Why a backup does not open, in the same words for every format."""

from sitefit_protocol.errors import SetupError


def damaged() -> SetupError:
    return SetupError("The backup is damaged or cut short.", "Copy it again, or use another.")


def wrong_passphrase() -> SetupError:
    return SetupError(
        "The passphrase is wrong, or the backup is damaged or cut short.", "Check both."
    )
