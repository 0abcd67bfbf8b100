"""Sources word their advice for a steward, who has a mapping. An investigator has only the file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from sitefit_protocol.errors import DataError

_WITHOUT_A_MAPPING = (
    (r"Name the right one with --map \S+", "Rename the column, or the study's variable."),
    (r"--map \S+ or ", ""),
    (r", recode it in the mapping,", ","),
    (
        r"or recode it in the mapping to a level[^.]*",
        "add the level to the study, or use --set missing=CODE",
    ),
    (r" in the mapping\b", " in your data"),
)


@contextmanager
def worded_for_the_investigator() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        for steward_words, ours in _WITHOUT_A_MAPPING:
            error.next_step = re.sub(steward_words, ours, error.next_step)
        raise
