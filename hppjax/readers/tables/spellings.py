"""What a date, a number and a missing value look like, and how names are compared."""

import datetime as dt
import re
import unicodedata

MISSING = (
    *("", "-", "--", "\N{EN DASH}", "\N{EM DASH}"),
    *("na", "n/a", "n.a.", "n/e", "n.e.", "#n/a", "<na>", "nan", "null", "none"),
)
# By their first three letters, in English, German, Dutch, Spanish, Italian and Scandinavian.
_MONTH_NAMES = (
    *("jan ene gen", "feb", "mar mär mrz mrt", "apr abr", "may mai maj mei mag", "jun giu"),
    *("jul lug", "aug ago", "sep set", "oct okt ott", "nov", "dec dez des dic"),
)
MONTHS = {name: number for number, own in enumerate(_MONTH_NAMES, start=1) for name in own.split()}
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_SMALL = r"(?:[12][0-9]|3[01]|0?[1-9])"
_YEAR = r"(?:[0-9]{4}|[0-9]{2})"
_PADDED, _FULL_YEAR = "(?:[12][0-9]|3[01]|0[1-9])", "(?:19|20)[0-9]{2}"
# Python and polars both run this pattern, so it has no look-around.
DATE = (
    rf"(?i:[0-9]{{4}}[-/.](?:{_SMALL}|{_MONTH})[-/.]{_SMALL}"
    rf"|{_SMALL}[-/.]{_SMALL}[-/.]{_YEAR}"
    rf"|{_SMALL}[-/. ]+{_MONTH}[-/, ]+{_YEAR}|{_SMALL}(?:{'|'.join(MONTHS)}){_YEAR}"
    rf"|{_PADDED}\.? {_PADDED}\.? {_FULL_YEAR}|{_FULL_YEAR}\.? {_PADDED}\.? {_PADDED}"
    rf"|{_SMALL}\. {_SMALL}\. {_FULL_YEAR}|{_FULL_YEAR}年 ?{_SMALL}月 ?{_SMALL}日"
    rf"|(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )(?:{_SMALL} {_MONTH}|{_MONTH} {_SMALL},?)"
    rf" [0-9]{{4}}"
    rf"|{_MONTH} {_SMALL},? [0-9]{{4}})"
)
LEADING_DATE = rf"^({DATE})(?:[^0-9]|$)"
_LEADING_DATE = re.compile(LEADING_DATE)
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}(€£$ ]*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?[-)€£$% ]*")
_WORD = re.compile(r"[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*|\d+")


def is_date(cell: str) -> bool:
    return _LEADING_DATE.match(cell) is not None


def is_number(cell: str) -> bool:
    return len(cell) < 40 and _NUMBER.fullmatch(cell) is not None


def tidy(text: str) -> str:
    """With plain characters and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").split())


def key_of(name: str) -> str:
    """Equal for "Spot Price", "spot_price" and "SpotPrice". A sign and a currency still count."""
    name = tidy(name).casefold()
    return name[:1] * name.startswith(("+", "-")) + re.sub(r"[^\w€£$]|_", "", name)


def words_of(name: str) -> list[str]:
    """In lower case, split also where the case changes: "HourUTC" is "hour" and "utc"."""
    return [word.lower() for word in _WORD.findall(name)]


def as_cell(value: object) -> str:
    """A typed value of a workbook or of JSON, as text that has only one reading."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # not 1.234 thousands
    if value == dt.date(1900, 1, 1):
        return "24:00:00"  # a spreadsheet's day number 1
    if isinstance(value, dt.datetime):
        # A spreadsheet keeps a time as a fraction of a day, so 01:00 may come as 00:59:59.999.
        return (value + dt.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
