"""Checks that a file or folder lies where the site may read, by following its real path."""

from pathlib import Path

from sitefit_policies.outbound import Outbound
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError

MUST_BE_READABLE = (
    "Check that the site may read it. On the appliance, the group sitefit-worker must be able to."
)


def check_folder(outbound: Outbound, path: str | Path) -> Path:
    """Return the folder's real path."""
    real = _inside_folders(outbound, path)
    if not real.is_dir():
        raise SetupError(f"{printable(str(path))} is not a folder.", "Check the path.")
    return real


def check_file(outbound: Outbound, path: str | Path) -> Path:
    """Return the file's real path."""
    real = _inside_folders(outbound, path)
    if not real.is_file():
        raise SetupError(
            f"{printable(str(path))} is not a regular file.", "Give the path of a data file."
        )
    return real


def check_not_excluded(outbound: Outbound, path: str | Path, real: Path) -> None:
    """Raise SetupError if a file lies where the confined reader could not open it.

    `path` is the name that the steward gave, and `real` is where its links lead.
    """
    if any(real.is_relative_to(Path(each).resolve()) for each in outbound.excluded_folders):
        raise SetupError(
            f"{printable(str(path))} is among the site's own files, or in a folder that IT "
            "excluded.",
            "Keep it in another folder.",
            code="outbound",
        )


def _inside_folders(outbound: Outbound, path: str | Path) -> Path:
    shown = printable(str(path))
    try:
        real = Path(path).resolve()
        roots = [Path(folder).resolve() for folder in outbound.folders]
        if roots and not any(real.is_relative_to(root) for root in roots):
            raise SetupError(
                f"{shown} lies outside the folders that this site may read.",
                "Move it into one, or ask IT to add its folder to `folders` under [outbound] "
                "in site.toml.",
                code="outbound",
            )
        check_not_excluded(outbound, path, real)
        real.stat()
    except FileNotFoundError:
        raise SetupError(f"There is no file or folder {shown}.", "Check the path.") from None
    except (OSError, RuntimeError, ValueError):
        raise SetupError(
            f"{shown} cannot be reached.", "Check the path, and that the site may read it."
        ) from None
    return real
