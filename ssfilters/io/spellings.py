"""The ways to write one date, and one time of day."""

import datetime
import math
import re

import pandas as pd

from ssfilters.io import cells, words

# The periods that a date can name, from the finest, with their usual days.
PERIOD_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 91, "half-year": 183, "year": 365}
SECOND = 10**9
# A workbook gives 24:00 as the first day of its calendar.
_NEXT_MIDNIGHT = re.compile(r"(1900-01-01|1904-01-02)( 00:00:00)?")

_NAME = r"([^\W\d_]{3,})\.?"
_WEEKDAY = r"(?:[^\W\d_]+\.?,? )?"
_QUARTER = r"(?:[qtk]|qtr|quarter|quartal|kwartaal|kvartal|trim\.?|trimestre) ?"
_YEAR = r"(\d{4}|\d\d)"
# Each pattern's groups are the year, month, day, quarter, half, week, or the month's name.
# a and b are the day and the month, in either order.
_FORMS = [
    (re.compile(pattern), order)
    for pattern, order in [
        (r"(\d{4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,2})\.?", "ymd"),
        (r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?" + _YEAR, "aby"),
        (r"((?:1[5-9]|2[01])\d\d)(?:\.0)?", "y"),
        (r"(\d{4})[-/ :_.]?" + _QUARTER + "0?([1-4])", "yq"),
        (_QUARTER + r"([1-4])[-/ ']{0,2}" + _YEAR, "qy"),
        (r"([1-4])(?:\.|st|nd|rd|th|er|e|º)? ?" + _QUARTER + "[- ]?" + _YEAR, "qy"),
        (r"(\d{4})[- ]?[sh]([12])", "yh"),
        (r"(\d{4})[- ]?w(\d\d?)", "yw"),
        (r"(\d{4})(?:[-/]m?|m| m)(\d{1,2})", "ym"),
        (r"(\d{1,2})[-/](\d{4})", "my"),
        (r"(0[1-9]|1[0-2])\.((?:19|20)\d\d)", "my"),
        (r"((?:1[89]|20)\d\d)\.(0[1-9]|1[0-2])", "ym"),
        (r"((?:1[5-9]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?", "ymd"),
        (r"(\d{4})[年년](?: ?(\d{1,2})[月월](?: ?(\d{1,2})[日일])?)?", "ymd"),
        (_NAME + r"(?: de)?[-/ ,']*" + _YEAR, "ny"),
        (r"(\d{4})[-/ ]" + _NAME + r"(?:[- ](\d{1,2}))?", "ynd"),
        (_WEEKDAY + r"(\d{1,2})(?:st|nd|rd|th|er|\.| de)?[-/ ]?" + _NAME + r"(?: de)?[-/ ,]*" + _YEAR, "dny"),
        (_WEEKDAY + _NAME + r"[-/ ](\d{1,2})(?:st|nd|rd|th)?(?:,? |[-/,])(\d{4})", "ndy"),
    ]
]
# The World Bank repeats a date as a code, and a star marks a footnote.
_REMARK = re.compile(r" \[yr\w+\]$| ?\*+$")
# An interval between two days or times counts at its start.
_INTERVAL = re.compile(r"(\d+[-./]\d+[-./]\d+(?:[ T]\d\d?:.*?)?) ?[-–/] ?\d+[-./]\d+[-./]\d[^,;|\t]*$")
# The year before the first of each Japanese era, by its name or its letter.
_ERAS = {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
_ERAS |= dict(zip("mtshr", _ERAS.values(), strict=True))
_ERA_YEAR = re.compile(rf"^({'|'.join(_ERAS)})(\d\d?|元)(?=年|[./]\d\d?[./]\d\d?$)")
NUMBERED = {
    "week": re.compile(r"^((?:19|20)\d\d)[-/:_ ]?(\d\d?)$"),
    "quarter": re.compile(r"^((?:1[89]|20)\d\d)[-/:_ .]?(0?[1-4])$"),
}
_BEFORE_CLOCK = re.compile(r"[ ,Tt]+(?=\d\d?:\d\d)")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T :]?(\d\d)(\d\d)?(\d\d)?(Z?)")
_CLOCK = re.compile(
    r"(\d\d?)(?::|\.(?=\d\d\.))([0-5]\d)(?:[:.]([0-5]\d)(?:[.,](\d+))?)?(?: ?([ap])m)?"
    r" ?(z|utc|gmt|([-+])([01]\d)(?::?([0-5]\d))?)?"
)
_DATE_LIKE = re.compile(
    r"\w{1,4}([-/.])\w{1,3}\1\d{1,4}\b.*|.{0,12}\d\d?:\d\d.{0,16}"
    r"|([^\W\d]{0,3}|\w{1,12}[-/. ]|\w+ \w+ )(1[5-9]|20)\d\d([-/. ]?[^\W\d]{1,9}\d{0,2}|([-/. ]\w{1,4}){0,2})"
)


def split(cell: object) -> tuple[object, object]:
    """Return a cell's date, and its time of day, which may be empty."""
    if isinstance(cell, datetime.datetime):
        return cell.date(), cell.timetz()
    if isinstance(cell, datetime.date | pd.Period):
        return cell, cell.start_time.time() if isinstance(cell, pd.Period) else ""
    if len(written := cells.text(cell)) > 16 and (span := _INTERVAL.match(written)):
        written = span[1]
    if gap := _BEFORE_CLOCK.search(written):
        return written[: gap.start()], written[gap.end() :]
    if match := _COMPACT.fullmatch(written):
        return match[1], f"{match[2]}:{match[3] or '00'}:{match[4] or '00'}{match[5]}"
    return written, ""


def marked(kind: str, column: cells.Column) -> cells.Column:
    """Write 2024-01 or 202401 as 2024W01 or 2024Q1, if it numbers weeks or quarters. Else it is a month."""
    pattern, mark = NUMBERED[kind], rf"\1{kind[0].upper()}\2"
    found = {match[2] for cell in pd.unique(column) if (match := pattern.match(cells.text(cells.tidy(cell))))}
    # Quarters are also named by a month, as in 2024-01 and 2024-04.
    if not found or not (kind == "week" or {"01", "02"} <= found or max(map(len, found)) == 1):
        return column
    return cells.mapped(lambda cell: pattern.sub(mark, cells.text(cell)) or None, column, object)


def fields(written: str) -> dict[str, str]:
    """Return the fields of the first form that a date's text has, by their letters in `_FORMS`."""
    written = _REMARK.sub("", written.lower())
    written = _ERA_YEAR.sub(lambda era: str(_ERAS[era[1]] + int(era[2].replace("元", "1"))), written)
    # A spreadsheet writes the October after 2024.09 as 2024.1.
    written += "0" * (written[4:] == ".1")
    for pattern, order in _FORMS:
        if match := pattern.fullmatch(written):
            return {key: value for key, value in zip(order, match.groups(), strict=True) if value}
    return {}


def first_day(cell: object, dayfirst: bool) -> tuple[datetime.date, str] | None:
    """Return the first day of the period that a date names, and that period. None if it is no date."""
    if isinstance(cell, pd.Period):
        named = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}
        return cell.start_time.date(), named.get(cell.freqstr[0], "day")
    if isinstance(cell, datetime.date):
        return cell, "day"
    if not (found := fields(str(cell))):
        return None
    if "a" in found:
        found["d"], found["m"] = (found[key] for key in ("ab" if dayfirst else "ba"))
    year = int(found["y"])
    # Two digits mean the latest such year that is not far in the future.
    year += 0 if len(found["y"]) > 2 else 2000 if 2000 + year <= datetime.date.today().year + 5 else 1900
    month = int(found.get("m", 3 * int(found.get("q", 1)) + 6 * int(found.get("h", 1)) - 8))
    period = next(name for name in PERIOD_DAYS if name[0] in "".join(found).replace("n", "m"))
    try:
        if "w" in found:
            return datetime.date.fromisocalendar(year, int(found["w"]), 1), period
        month = (words.month(found["n"]) or 0) if "n" in found else month
        return datetime.date(year, month, int(found.get("d", 1))), period
    except ValueError:
        return None


def clock(cell: object) -> tuple[float, float]:
    """Return a time's nanoseconds after midnight, and its minutes ahead of UTC, or NaN for either."""
    cell = "24:00" if isinstance(cell, datetime.date) and _NEXT_MIDNIGHT.fullmatch(str(cell)) else cell
    if isinstance(cell, datetime.timedelta):
        return round(cell.total_seconds() * SECOND), math.nan
    if isinstance(cell, datetime.time):
        ahead, seconds = cell.utcoffset(), 3600 * cell.hour + 60 * cell.minute + cell.second
        offset = math.nan if ahead is None else ahead.total_seconds() / 60
        return seconds * SECOND + 1000 * cell.microsecond, offset
    if not (match := _CLOCK.fullmatch(str(cell).lower())):
        return math.nan, math.nan
    hours, minutes, whole, fraction, noon, zone, sign, zone_hours, zone_minutes = match.groups("")
    hour = int(hours) % 12 + 12 * (noon == "p") if noon else int(hours)
    nanoseconds = (3600 * hour + 60 * int(minutes) + int(whole or 0)) * SECOND + int(f"{fraction:0<9.9}")
    offset = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return nanoseconds if nanoseconds <= 86_400 * SECOND else math.nan, offset if zone else math.nan


def is_clock(cell: object) -> bool:
    """Say whether a cell is a time of day."""
    return not math.isnan(clock(cell)[0])


def is_date(cell: object) -> bool:
    """Say whether a cell is a date, with the day or the month first. It may be a number too, such as 2020."""
    day, time = split(cell)
    return bool(first_day(day, True) or first_day(day, False)) and (time == "" or is_clock(time))


def is_only_date(cell: object) -> bool:
    """Say whether a cell is a date that cannot be a number."""
    return not cells.is_number(cell) and is_date(cell)


def looks_like_date(cell: object) -> bool:
    """Say whether a cell that is no number seems meant as a date or a time, in a form known or not."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | datetime.time)
    return not cells.is_number(cell) and (bool(_DATE_LIKE.fullmatch(cell)) or is_date(cell))
