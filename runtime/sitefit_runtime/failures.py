"""Carries an error from one of a site's processes to another."""

import msgspec

from sitefit_protocol.advice import Text
from sitefit_protocol.errors import SitefitError, advice_of

_FAMILY: list[type[SitefitError]] = [SitefitError, *SitefitError.__subclasses__()]
_KINDS = {kind.__name__: kind for kind in _FAMILY}


class Failure(msgspec.Struct, frozen=True):
    """An error on its way between two processes of one site. Never sent to a master."""

    kind: str
    cause: str
    next_step: Text = ""
    code: str = ""

    @classmethod
    def of(cls, error: SitefitError) -> "Failure":
        """Returns the record that carries `error`."""
        kind = next(base for base in type(error).__mro__ if base in _KINDS.values())
        return cls(kind.__name__, error.cause, advice_of(error), error.code)

    def error(self) -> SitefitError:
        """Returns the error that this record carries, ready to be raised."""
        return _KINDS.get(self.kind, SitefitError)(self.cause, self.next_step, code=self.code)
