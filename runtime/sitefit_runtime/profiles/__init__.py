"""Reads a site's profile of disclosure rules: one of those beside this file, or the site's own."""

from importlib.resources import files
from pathlib import Path

from sitefit_policies.profile import Profile, parse_profile
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError

BUILT_IN = ("standard", "strict")


def built_in_text(name: str) -> str:
    """Returns the TOML text of the profile `standard` or `strict`."""
    return (files(__package__) / f"{name}.toml").read_text(encoding="utf-8")


def load_profile(name: str, folder: Path) -> Profile:
    """Returns the profile that `name` stands for: a built-in one, or a file under `folder`.

    Raises SetupError if the file cannot be read, or is not a whole and valid profile.
    """
    try:
        is_built_in = name in BUILT_IN
        text = built_in_text(name) if is_built_in else decode_text((folder / name).read_bytes())
        return parse_profile(text)
    except OSError:
        raise SetupError(
            f"The policy profile {name!r} is not built in and is no readable file.",
            f"Use {' or '.join(BUILT_IN)}, or the path of your own copy.",
        ) from None
    except ValueError as error:
        raise SetupError(
            f"The policy profile {name!r} is not valid: {error}.",
            "Every rule must be there; compare it with `sitefit-site policy standard`.",
        ) from None
