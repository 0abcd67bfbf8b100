"""SAS, SPSS and Stata store a date as a number. Only its display format says that it is one."""

import datetime
import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sitefit_sources.text import as_percent

_ZERO = datetime.datetime(1960, 1, 1)  # in SAS and Stata
_SPSS_ZERO = datetime.datetime(1582, 10, 14)

# Stata's %tC counts the leap seconds, each of which came just before one of these months.
_AFTER_LEAPS = sorted(
    [(year, 7) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [(year, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
)
_LEAPS = [
    (datetime.datetime(year, month, 1) - _ZERO).total_seconds() + earlier
    for earlier, (year, month) in enumerate(_AFTER_LEAPS)
]


@dataclass(frozen=True)
class Format:
    spell: Callable[[float], str] | None = None  # may raise OverflowError or ValueError
    is_date: bool = True
    period: str = ""


def _date(zero: datetime.datetime, per_day: int, value: float) -> str:
    return (zero + datetime.timedelta(days=value // per_day)).date().isoformat()


def _moment(zero: datetime.datetime, per_second: int, value: float) -> str:
    return (zero + datetime.timedelta(seconds=value / per_second)).isoformat()


def _moment_with_leaps(value: float) -> str:
    return _moment(_ZERO, 1000, value - 1000 * bisect_right(_LEAPS, value / 1000))


def _week(value: float) -> str:
    years, week = divmod(int(value // 1), 52)  # Stata's last week takes the spare days
    return _date(_ZERO.replace(year=_ZERO.year + years), 1, 7 * week)


def _months(each: int, value: float) -> str:
    years, month = divmod(int(value // 1) * each, 12)
    return datetime.date(_ZERO.year + years, month + 1, 1).isoformat()


def _clock(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:02.0f}"


_DAYS = Format(partial(_date, _ZERO, 1))
_TIME_OF_DAY = Format(_clock, is_date=False)

_STATA = {
    r"%-?t?d.*": _DAYS,
    r"%-?tc.*": Format(partial(_moment, _ZERO, 1000)),
    r"%-?tC.*": Format(_moment_with_leaps),
    r"%-?tw.*": Format(_week, period="week"),
    r"%-?tm.*": Format(partial(_months, 1), period="month"),
    r"%-?tq.*": Format(partial(_months, 3), period="quarter"),
    r"%-?th.*": Format(partial(_months, 6), period="half-year"),
    r"%-?ty.*": Format(period="year"),  # stored as the year itself, so a number too
    # Its calendar is in another file, so it is neither a date nor a number of days.
    r"%-?tb.*": Format(lambda value: f"business day {value:g}"),
}
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|(B|E|IS|ND)8601(DN|DT|DX|DZ|LX)|JDATETIME|JNENGOT|JNENGOTW|JDATEMDT": Format(
        partial(_moment, _ZERO, 1)
    ),
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|PDJUL[GI]|MINGUO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]"
    r"|(YY)?WEEK[UVW]|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS|ND)8601DA"
    r"|HDATE|HEBDATE|J?NENGOW?|JDATE[A-Z]+": _DAYS,
    r"TIME|TIMEAMPM|HHMM|TOD|(B|E|IS|ND)8601(TM|TX|TZ|LZ)|NLTIME|NLTIMAP": _TIME_OF_DAY,
    r"PERCENTN?|NLPCT[INP]?": Format(as_percent, is_date=False),
}
_SPSS = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": Format(partial(_date, _SPSS_ZERO, 86_400)),
    r"DATETIME|YMDHMS": Format(partial(_moment, _SPSS_ZERO, 1)),
    r"D?TIME": _TIME_OF_DAY,
}
_WIDTH = r"\d*\.?\d*"


def format_of(program: str, display: str) -> Format:
    """How to read the numbers that `program` shows in this way."""
    if program == "Stata":
        formats, width = _STATA, ""
    else:
        formats, width, display = _SAS if program == "SAS" else _SPSS, _WIDTH, display.upper()
    found = (each for names, each in formats.items() if re.fullmatch(f"({names}){width}", display))
    return next(found, Format(is_date=False))
