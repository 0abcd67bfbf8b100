"""Saved results, as the master's code uses them.

Their format is in `protocol/`, because a site's auditor reads these files too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from sitefit_protocol.errors import SetupError, SitefitError, fault_location
from sitefit_protocol.saved_results import Finished, Saved, SavedAnalysis, SavedResults, Stopped

__all__ = ["Finished", "Saved", "SavedAnalysis", "SavedResults", "Stopped", "explaining_damage"]


@contextmanager
def explaining_damage(saved: Saved | SavedResults) -> Iterator[None]:
    """Wraps code that shows a result, and turns a crash on a damaged one into a clear error.

    A result with its signed conclusion was proved whole when it was loaded, so a crash on that is
    sitefit's own fault. One without may lack a value that only its method's tables need.
    """
    try:
        yield
    except (SitefitError, OSError, MemoryError, ImportError):
        raise
    except Exception as error:
        if saved.is_signed:
            raise
        raise SetupError(
            "This result cannot be shown. Its file seems to be damaged: a value is missing, or is "
            "not of the kind that its method gives.",
            "Use the file exactly as sitefit wrote it, or run the study again. If the file is "
            f"untouched, please report this ({fault_location(error)}).",
            code="damaged-result",
        ) from None
