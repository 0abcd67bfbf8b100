"""Process logs. An exception's text may quote a patient's value, so only its place is logged."""

import logging

from sitefit_protocol.errors import fault_location


class _WithoutValues(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # A library's message may quote its input, so only our own messages pass.
        text = record.getMessage() if record.name.startswith("sitefit") else "(text withheld)"
        if record.exc_info and record.exc_info[1]:
            text += f": {fault_location(record.exc_info[1])}"
        return f"{self.formatTime(record)} {record.levelname} {record.name}: {text}"


def start_logging() -> None:
    """Sends this process's log to standard error, without any text from a library."""
    handler = logging.StreamHandler()
    handler.setFormatter(_WithoutValues())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("sitefit").setLevel(logging.INFO)
    logging.captureWarnings(True)
