"""Numbers, correctly rounded, however their decimals and thousands are marked."""

import math
import re
from collections.abc import Collection, Iterable, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources.cells import WHERE_TO_RECODE, CellReader
from sitefit_sources.date_text import moment_of
from sitefit_sources.table import Column, SourceTable, Values
from sitefit_sources.text import (
    DOUBTFUL_NUMBER,
    PLAIN_NUMBER,
    TRUTH,
    Cell,
    clean,
    exact_number,
    fold,
    plain_digits,
    show,
)

_OTHER = {".": ",", ",": "."}
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*)"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>\d+))?",
    re.ASCII,
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.ASCII | re.IGNORECASE)
COMMON_CODES = (-99, -999, -9999)

# How a value was come by. A doubtful one is held as a decimal until the column is complete.
_READ, _RECODED, _PERCENT = 0, 1, 4
_DOUBTFUL = {".": 2, ",": 3}

# msgspec rounds as float() does, several times faster, and takes a whole chunk in one call.
_JSON_NUMBERS = msgspec.json.Decoder(list[float | None])
_SURE_DECIMAL = re.compile(r"\.(?:(?!\d{3}(?:,|\Z))|(?<=\d{4}\.)|(?<=\b0\.))")
_TYPED_BLANK: dict[Cell, Cell] = {"": math.nan}

_COUNT_DAYS = advice(
    "To count the days between two dates, give the variable days_from and days_to in the mapping. "
    "If a spreadsheet turned a number into a date, export the column again.",
    without_mapping="Give the number of days in a column of its own.",
)
_SAY_PERCENT = advice(
    "Use {} to read 55% as 55, or {} to read it as 0.55.",
    setting("percent=number"),
    setting("percent=fraction"),
)


class NumberReader(CellReader):
    def __init__(
        self,
        table: SourceTable,
        column: Column,
        variable: str = "",
        recode: dict[str, str] | None = None,
    ) -> None:
        super().__init__(table, column, variable, recode)
        self._targets = {text: self._target(text) for text in ("", *self.recode.values())}
        self._kinds: dict[int, NDArray[np.uint8]] = {}  # by first row, unless all are _READ
        self._blanks = {"": "null"}  # grows by each spelling of missing that the column uses
        self._decimal: dict[str, str] = {}  # marks shown to be decimal, and where first
        self._doubtful: dict[str, str] = {}
        self._grouping: set[str] = set()
        self._letters: dict[str, str] = {}
        self._percent = ""  # where a percentage was first seen

    @property
    def takes_numbers(self) -> bool:
        return not self.column.choices

    @property
    def settled_mark(self) -> str:
        is_plain = self.takes_numbers and not self.recode and len(self._decimal) == 1
        return next(iter(self._decimal)) if is_plain else ""

    @property
    def blanks(self) -> Collection[str]:
        return self._blanks

    def convert(self, cells: Sequence[Cell]) -> Values:
        values = None if self.column.choices else self._all_at_once(cells)
        if values is not None:
            return values
        pairs = self.by_distinct_cell(cells, self._read)
        self._kinds[self.rows] = self.for_each_row(pairs[:, 1]).astype(np.uint8)
        return pairs[:, 0].copy()

    def finish(self) -> Values:
        values = super().finish()
        kinds = np.full(len(values), _READ, np.uint8)
        for start, part in self._kinds.items():
            kinds[start : start + len(part)] = part
        self._check_consistent()
        self._check_one_scale(values, kinds)
        for mark in self._doubtful:
            if self._marks_thousands(mark):
                doubtful = kinds == _DOUBTFUL[mark]
                values[doubtful] = np.rint(values[doubtful] * 1000)
        # Codes are matched by value here, so that -999 is also -999.00 and -9.99E2.
        rules = dict.fromkeys(self.missing_codes, "") | self.recode
        changes = [
            ((values == float(code)) & (kinds != _RECODED), self._targets[target])
            for text, target in rules.items()
            if (code := exact_number(clean(text))) is not None
        ]
        for rows, value in changes:
            values[rows] = value
        lowest = np.fmin.reduce(values)
        if lowest in COMMON_CODES:
            self.table.note(
                advice(
                    "The lowest value in {} is {}. If that means missing, use {}.",
                    self.title,
                    f"{lowest:g}",
                    setting(f"missing={lowest:g}"),
                )
            )
        return values

    def _all_at_once(self, cells: Sequence[Cell]) -> Values | None:
        """The usual chunk: plain numbers and blanks. None if any cell needs a closer look."""
        try:
            text = ";".join(cells)  # type: ignore[arg-type]
        except TypeError:
            typed = list(map(_TYPED_BLANK.get, cells, cells))
            return np.array(typed) if set(map(type, typed)) == {float} else None
        if "null" in text and "null" not in self._blanks:
            return None
        if len(self._blanks) > 1 or "" in cells:
            text = ";".join(map(self._blanks.get, cells, cells))  # type: ignore[arg-type]
        marks = [mark for mark in _OTHER if mark in text]
        if len(marks) > 1 or not text.isascii():
            return None
        text = text.replace(",", ".").replace(";", ",")
        try:
            numbers = _JSON_NUMBERS.decode(f"[{text}]")
        except msgspec.DecodeError:
            return None
        if len(numbers) != len(cells):
            return None
        if marks and marks[0] not in self._decimal:
            sure = None if " " in text else _SURE_DECIMAL.search(text)
            if sure is None:
                return None
            self._read(cells[text.count(",", 0, sure.start())])
            if marks[0] not in self._decimal:
                return None
        return np.array(numbers, dtype=np.float64)

    def _read(self, cell: Cell) -> tuple[float, int]:
        text = clean(cell)
        target = self.replacement(text)
        if target is not None:
            if not target and isinstance(cell, str):
                self._blanks[cell] = "null"
            return self._targets[target], _RECODED
        code = self.code_of(text)
        if code is not None:
            return self._choice(cell, code), _READ
        if not isinstance(cell, str):
            return cell, _READ
        number = self._spelled(cell, plain_digits(text))
        if number is not None:
            return number
        if self.is_missing(text, "None"):
            self._blanks[cell] = "null"
            return math.nan, _READ
        if (share := self._share(cell, plain_digits(text))) is not None:
            return share, _PERCENT
        word = fold(text)
        if word not in TRUTH:
            if moment_of(text):
                raise self.refusal(cell, "is a date, not a number", _COUNT_DAYS)
            raise self.refusal(
                cell,
                "is not a number",
                advice(
                    "Correct the cell, recode it in the mapping, or use {}.",
                    setting("missing=CODE"),
                    without_mapping=advice("Correct the cell, or use {}.", setting("missing=CODE")),
                ),
            )
        if word in ("t", "f") and word not in self._letters:
            self._letters[word] = self.where(cell)
        return TRUTH[word], _READ

    def _spelled(self, cell: str, text: str) -> tuple[float, int] | None:
        if doubtful := DOUBTFUL_NUMBER.fullmatch(text):
            self._saw(self._doubtful, doubtful[1], cell)
            return float(text.replace(",", ".")), _DOUBTFUL[doubtful[1]]
        if PLAIN_NUMBER.fullmatch(text) or _INFINITY.fullmatch(text):
            for mark in _OTHER:
                if mark in text:
                    self._saw(self._decimal, mark, cell)
            return float(text.replace(",", ".")), _READ
        if grouped := _GROUPED.fullmatch(text):
            group = grouped["group"]
            self._grouping.add(group)
            if mark := grouped["mark"] or _OTHER.get(group, ""):
                self._saw(self._decimal, mark, cell)
            return float(f"{grouped['whole'].replace(group, '')}.{grouped['fraction'] or 0}"), _READ
        return None

    def _share(self, cell: str, text: str) -> float | None:
        digits = text.removesuffix("%").rstrip()
        # No percentage is in the thousands, so either mark is decimal.
        number = exact_number(digits, ".,") if digits != text else None
        if number is None:
            return None
        if not self.table.percent:
            raise self.refusal(cell, "is not a number, but a percentage", _SAY_PERCENT)
        self._percent = self._percent or self.where(cell)
        return float(number.scaleb(-2) if self.table.percent == "fraction" else number)

    def _check_one_scale(self, values: Values, kinds: NDArray[np.uint8]) -> None:
        """Beside 55%, a bare 36 is a percentage, and a bare 0.36 may be a fraction."""
        if not self.table.percent:
            return
        codes = [float(code) for code in map(exact_number, self.missing_codes) if code is not None]
        bare = values[(kinds != _PERCENT) & (kinds != _RECODED) & ~np.isin(values, codes)]
        largest = np.nanmax(np.abs(bare), initial=0)
        if not self._percent:
            # An export that has lost its cells' formats holds the fractions that Excel stores.
            if self.table.percent == "number" and largest <= 1 and (bare % 1 > 0).any():
                self.table.note(
                    f"No cell of {self.title} is shown as a percentage, so its numbers up to 1 "
                    "are read as they are. Check that they are not meant as percentages."
                )
            return
        shares = np.abs(values[kinds == _PERCENT])
        if self.table.percent == "fraction":
            is_mixed = largest > max(1, 2 * shares.max())
        else:
            is_mixed = 0 < largest <= 1 < shares.min()
        if is_mixed:
            raise DataError(
                f"{self._percent} stands among bare numbers that seem to be on another scale than "
                f"percent={self.table.percent} gives it.",
                "Change the setting, or write the whole column one way.",
            )

    def _saw(self, first_places: dict[str, str], mark: str, cell: str) -> None:
        if mark not in first_places:
            first_places[mark] = self.where(cell)

    def _choice(self, cell: Cell, code: str) -> float:
        label = self.column.choices[code]
        readings = {value for value in map(plain_value, (code, label)) if value is not None}
        if len(readings) != 1:
            cause = "could be either number" if readings else "is not a number"
            raise self.refusal(
                cell,
                f"stands for {show(label)}, which {cause}",
                advice(
                    "Recode the choices {} to the numbers that the study means.", WHERE_TO_RECODE
                ),
            )
        if plain_value(label) is None:
            self.table.note(f"In {self.title}, the number {show(code)} stands for {show(label)}.")
        return readings.pop()

    def _target(self, text: str) -> float:
        value = plain_value(clean(text)) if text else math.nan
        if value is None:
            raise SetupError(
                f"The mapping recodes {self.title} to {show(text)}, but the study needs a number.",
                'Recode to a number, or to "" for missing.',
            )
        return value

    def _check_consistent(self) -> None:
        stated = self.table.decimal
        if stated and _OTHER[stated] in self._decimal:
            raise DataError(
                f'{self._decimal[_OTHER[stated]]} does not fit the setting decimal="{stated}".',
                "Correct the cell or the setting.",
            )
        if len(self._decimal) > 1 and len(self.marks) < 2:
            first, second = self._decimal.values()
            raise DataError(
                f"{second} has another decimal mark than {first}.",
                "Write the whole column one way.",
            )
        if list(self._letters) == ["f"]:
            raise DataError(
                f"{self._letters['f']} may not mean false, as no cell of the column holds T.",
                advice("Recode it {}.", WHERE_TO_RECODE),
            )

    def _marks_thousands(self, mark: str) -> bool:
        if self.table.decimal:
            return mark != self.table.decimal
        if mark in self._grouping:
            return True
        if mark in self._decimal or len(self.marks) > 1:
            return False
        if mark == self.marks and not self._decimal:
            return False
        raise DataError(
            f'{self._doubtful[mark]} is ambiguous: "{mark}" may mark decimals or thousands.',
            advice(
                "Use {} if it marks decimals, or {} if it marks thousands.",
                setting(f'decimal="{mark}"'),
                setting(f'decimal="{_OTHER[mark]}"'),
            ),
        )


def plain_value(text: str) -> float | None:
    number = exact_number(text)
    if number is not None:
        return float(number)
    return TRUTH.get(fold(text)) if len(text) > 1 else None  # a lone F or N is seldom "false"


def decimal_marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell uses for decimals beyond doubt."""
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    return {
        mark
        for mark in _OTHER
        if any(mark in text and exact_number(text, "") is not None for text in texts)
    }
