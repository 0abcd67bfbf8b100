"""The options of a validation, whether its outcome is yes or no, or a time to an event."""

from sitefit_methods.catalogue.validation.scores import ScoreOptions


class Options(ScoreOptions, frozen=True, kw_only=True):
    leave_site_out: bool = False
    thresholds: tuple[float, ...] = ()  # of risk, for a decision curve
    time: float | None = None  # by which a survival model's risks are judged
