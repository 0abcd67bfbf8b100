"""What a steward is shown of one rule."""

from sitefit_protocol.encoding import Record


class Verdict(Record, frozen=True, kw_only=True):
    rule: str
    requirement: str
    findings: tuple[str, ...] = ()  # for the steward only; empty if the rule passes
    waiver: str = ""
    per_round: bool = False  # it is judged during a run, so the data alone neither pass nor fail it

    @property
    def blocks(self) -> bool:
        return bool(self.findings) and not self.waiver
