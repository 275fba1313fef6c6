"""The currency and the unit of a column, as far as its file tells."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from hppjax.errors import InputError
from hppjax.io.series.layouts import Layout
from hppjax.io.tables.spellings import MISSING, key_of, words_of
from hppjax.io.tables.table import Column, Table

_CODES = "eur|dkk|sek|nok|gbp|usd|aud|cad|nzd|chf|pln|czk|huf|ron|bgn|uah|jpy|cny|inr|brl"
_SIGNS = {"€": "EUR", "£": "GBP", "$": "$"}
_POWER = re.compile(r"(?<![/a-z])(?<!/ )(?<!per )([kmg])w(h?)(/h)?(?![a-z])")
_PREFIXES = {"k": "k", "m": "M", "g": "G"}
MW_IN = {"k": 1e-3, "M": 1.0, "G": 1e3}


class Unit(NamedTuple):
    """Each is empty if the file does not tell."""

    currency: str = ""  # a code, or "$"
    per: str = ""  # "kWh" for a price that is not per MWh
    power: str = ""  # such as "kW", or "MWh" for energy in each interval

    def __str__(self) -> str:
        return f"{self.currency}/{self.per or 'MWh'}" if self.currency else self.power


def unit_of(table: Table, column: Column, layout: Layout) -> Unit:
    name = " ".join(column.labels)
    signs = "".join(table.sample(column))
    in_title = _currencies(table.title)
    power = _power(name) or _power_in_title(table.title) or layout.power_unit
    is_price = re.search(r"price|preis|pris|lbmp|rrp|/\s*[km]wh", name, re.IGNORECASE)
    named = _currencies(name) or _currencies(signs)
    if not named and (is_price or not power):
        named = _currency_column(table) or (in_title if len(in_title) == 1 else [])
    currency = named[-1] if named else layout.currency if is_price else ""
    if currency == "$":
        currency = layout.currency or "$"
    says_per = name if re.search(r"wh", name, re.IGNORECASE) else table.title
    per = "kWh" if re.search(r"(/|per[ _])\s*kwh", says_per, re.IGNORECASE) else ""
    return Unit(currency, per, power)


def are_one_currency(names: Iterable[str]) -> bool:
    known = set(filter(None, names))
    if known & {"USD", "AUD", "CAD", "NZD"}:
        known.discard("$")
    return len(known) <= 1


def _currencies(text: str) -> list[str]:
    words = [word.replace("euro", "eur") for word in words_of(text)]
    codes = [word for word in words if re.fullmatch(_CODES, word)]
    # A name in one case hides its words.
    codes = codes or re.findall(rf"(?:price|up|down)({_CODES})$", key_of(text))
    signs = [code for sign, code in _SIGNS.items() if sign in text]
    return list(dict.fromkeys([code.upper() for code in codes] or signs))


def _currency_column(table: Table) -> list[str]:
    column = table.named("currency")
    if column is None:
        return []
    cells = table.text(column).unique().sort()
    found = [code for cell in cells if cell.lower() not in MISSING for code in _currencies(cell)]
    if not are_one_currency(found):
        raise InputError(
            f"The prices are in several currencies: {', '.join(found)}. Set where to one value of "
            f"{column.name!r}."
        )
    return found


def _power(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kMG]W)", " ", text).lower()
    if not (found := _POWER.findall(spaced)):
        return ""
    prefix, hour, per_hour = found[-1]
    is_energy = hour and not per_hour and not re.search(r"average|avg", spaced)
    return f"{_PREFIXES[prefix]}W{'h' if is_energy else ''}"


def _power_in_title(title: str) -> str:
    """Only a statement counts: "120 MW" may be the size of a plant."""
    stated = re.findall(r"(?:\bin |units?\W+)(\S+)", title, re.IGNORECASE)
    units = set(filter(None, map(_power, stated)))
    return units.pop() if len(units) == 1 else ""
