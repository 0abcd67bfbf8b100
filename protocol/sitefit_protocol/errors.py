"""One error family. The type says whose move it is; the text says the cause and the next step."""

import traceback

import msgspec


class SitefitError(Exception):
    """Anything that sitefit refuses or cannot do."""

    def __init__(self, cause: str, next_step: str = "", *, site: str = "", code: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.next_step = next_step
        self.site = site
        self.code = code

    def __str__(self) -> str:
        where = f"Site {self.site}: " if self.site else ""
        return f"{where}{self.cause} {self.next_step}".strip()


class StudyError(SitefitError):
    """The study's definition is wrong. Its text draws on the study alone."""


class DataError(SitefitError):
    """Rows cannot be read or used. Its text may quote them, so only their owner may see it."""


class SetupError(SitefitError):
    """A key, card, setting, file or argument on this machine is missing or wrong."""


class SiteRefused(SitefitError):
    """A site understood the request and said no. `code` names the check or rule."""


class SiteUnavailable(SitefitError):
    """A site could not be reached, could not be trusted, or failed while working."""


class ProtocolError(SitefitError):
    """A message is malformed, forged, or out of its place in a run."""


class FitError(SitefitError):
    """The pooled data have no answer to this model. Its text draws on pooled sums alone."""


_FAMILY: list[type[SitefitError]] = [SitefitError, *SitefitError.__subclasses__()]
_KINDS = {kind.__name__: kind for kind in _FAMILY}


class Failure(msgspec.Struct, frozen=True):
    """An error on its way between two processes of one site. Never sent to a master."""

    kind: str
    cause: str
    next_step: str = ""
    code: str = ""

    @classmethod
    def of(cls, error: SitefitError) -> "Failure":
        kind = next(base for base in type(error).__mro__ if base in _KINDS.values())
        return cls(kind.__name__, error.cause, error.next_step, error.code)

    def error(self) -> SitefitError:
        return _KINDS.get(self.kind, SitefitError)(self.cause, self.next_step, code=self.code)


def fault_location(error: BaseException) -> str:
    """An error's type and place, without its text, which may quote a patient's value."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [f"{frame.f_code.co_filename.rpartition('/')[2]}:{line}" for frame, line in frames]
    return f"{type(error).__name__} at {' < '.join(reversed(places[-4:]))}"
