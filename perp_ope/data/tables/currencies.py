"""The signs and codes that are written beside an amount of money."""

import re

_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN BRL ARS CLP COP",
    "€": "EUR",
    "£": "GBP EGP",
    "¥": "JPY CNY RMB",
    "円": "JPY",
    "元": "CNY RMB TWD",
    "₹": "INR",
    "Rs": "INR PKR",
    "₩": "KRW",
    "원": "KRW",
    "₽": "RUB",
    "₺": "TRY",
    "TL": "TRY",
    "₪": "ILS",
    "₫": "VND",
    "฿": "THB",
    "₴": "UAH",
    "₦": "NGN",
    "₱": "PHP",
    "kr": "SEK NOK DKK ISK",
    "zł": "PLN",
    "Kč": "CZK",
    "Ft": "HUF",
    "lei": "RON",
    "Fr": "CHF",
    "Rp": "IDR",
    "RM": "MYR",
    "R": "ZAR",
}
_CODES = sorted({"AED", "SAR", *" ".join(_SIGNS.values()).split()})
_AFTER_COUNTRY = "$€£¥"
"""The signs that may follow a country's letters, as in `US$`."""
_WORDS = "|".join(map(re.escape, [*_CODES, *_SIGNS]))
CURRENCY = rf"(?:[A-Z]{{0,2}}[{_AFTER_COUNTRY}]|(?:kr|Rs|Rp|Fr)\.|{_WORDS})"
"""A pattern for any of them."""


def could_be_one(first: str, second: str) -> bool:
    """Whether two signs or codes can stand for the same currency, as `$`, `US$` and `USD` can."""
    return not _meanings(first).isdisjoint(_meanings(second))


def _meanings(written: str) -> set[str]:
    sign = written.rstrip(".")
    if sign[-1] in _AFTER_COUNTRY:
        codes = _SIGNS[sign[-1]].split()
        return {code for code in codes if sign[:-1] in code[:2]} or {sign}
    return set(_SIGNS.get(sign, sign).split())
