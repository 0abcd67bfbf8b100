"""What i2b2's `vital_status_cd` says of a patient who has no date of death."""

import re

from sitefit_sources.settings import I2b2Settings
from sitefit_sources.text import Lookup

# A letter for death, then one for how well the date of birth is known. Either may be left out.
_STANDARD = re.compile(r"(?P<death>[NUZYMXRTS]?)[LDBFHIMC]?", re.IGNORECASE)
_BY_LETTER = {"": "living", "N": "living", "U": "unknown"}  # the others: dead, dated or not


class VitalStatus:
    def __init__(self, settings: I2b2Settings) -> None:
        self._told = Lookup[str](settings.vital_status.items())
        self._missing = Lookup((code, "unknown") for code in settings.missing)

    def meaning(self, code: str) -> str | None:
        """living, dead or unknown. None for a code that nobody has explained."""
        if told := self.told(code):
            return told
        standard = _STANDARD.fullmatch(code)
        return _BY_LETTER.get(standard["death"].upper(), "dead") if standard else None

    def told(self, code: str) -> str | None:
        return self._told.get(code) or (self._missing.get(code) if code else None)
