"""What the readers of every type of file check alike."""

from collections.abc import Iterator
from contextlib import contextmanager

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SitefitError
from sitefit_sources import limits


def check_size(name: str, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise DataError(
            f"{name} holds {size:,} bytes; the limit is {limits.FILE_BYTES:,}.",
            "Leave out columns that no study needs, or connect the database itself.",
        )


@contextmanager
def library_faults(name: str, what: str) -> Iterator[None]:
    """File libraries raise errors of every type on a damaged file."""
    try:
        yield
    except (SitefitError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} cannot be read as {what} ({printable(str(error)[:200])}).",
            "Check that the file is complete and has the right extension, or export it again.",
        ) from None


def cut_short(name: str) -> DataError:
    return DataError(f"{name} was cut short.", "Copy or export it again.")
