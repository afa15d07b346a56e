"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from typing import Literal

Number = int | float
DecimalMark = Literal["point", "comma"]
_TO_ASCII = str.maketrans(
    {
        **{0xFF00 + offset: chr(0x20 + offset) for offset in range(1, 0x5F)},  # full-width forms
        **dict.fromkeys((0xA0, 0x2009, 0x202F, 0x2019, 0x27), " "),  # thousands separators
        **dict.fromkeys((0x2212, 0x2013), "-"),
    }
)
# ISO 4217 codes, by the sign that they share. Any three capitals would not do, since "12 PCS" is no sum of money.
_CODES_OF_SIGN = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN BRL ARS CLP COP",
    "€": "EUR",
    "£": "GBP EGP",
    "¥": "JPY CNY",
    "₹": "INR",
    "₩": "KRW",
}
_OTHER_CODES = "CHF SEK NOK DKK ISK PLN CZK HUF RON BGN UAH RUB TRY ILS AED SAR QAR ZAR NGN KES PKR THB VND IDR MYR PHP"
_CODES = "|".join(" ".join([*_CODES_OF_SIGN.values(), _OTHER_CODES]).split())
_SIGNS = "".join(_CODES_OF_SIGN)
_CURRENCY = re.compile(f"[{_SIGNS}]|{_CODES}")
# Its groups are a sign, a currency, a sign, the digits, an exponent, a currency or percent, and a trailing sign.
_FORMATTED = re.compile(
    rf"([-+]?) ?([{_SIGNS}]?|(?:{_CODES}) ) ?(-?)"  # "EUR50", with no space, is more likely a voucher's name
    r"([0-9.,][0-9., ]{0,400}?)([eE][-+]?[0-9]{1,4})?"
    rf" ?([{_SIGNS}%]?|{_CODES})(-?)"
)
_PLAIN = re.compile(r"-?[0-9]{1,19}(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_CODE = re.compile(r"0[0-9]+|\+?[0-9]{19,}|\+[0-9]{8,}")  # a postcode, a long id, a telephone number


def _digits(mark: str, group: str) -> re.Pattern[str]:
    """Digits with this decimal mark, in groups of three or grouped as in India: 12,34,567."""
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?: \d{{3}})+)|{indian}"
    return re.compile(rf"(?:{whole})(?:{mark}\d*)?|{mark}\d+")


_WITH_POINT = _digits(r"\.", ",")
_WITH_COMMA = _digits(",", r"\.")


def is_code(text: str) -> bool:
    """Whether the digits are a code, which would lose a leading zero, a plus sign or precision as a number."""
    return _CODE.fullmatch(text) is not None


def parse_plain(text: str) -> Number | None:
    """The number, if it is written as a program would write it. This is the quick, usual case."""
    if not (parts := _PLAIN.fullmatch(text)):
        return None
    return float(text) if parts.lastindex else int(text)


def readings(text: str) -> tuple[Number | None, Number | None]:
    """What the text is with a decimal point, and what it is with a decimal comma."""
    text = text.translate(_TO_ASCII)
    if text.startswith("(") and text.endswith(")"):  # accountants write a negative number so
        text = f"-{text[1:-1]}"
    if not (parts := _FORMATTED.fullmatch(text)):
        return None, None
    sign, _, inner_sign, digits, exponent, unit, trailing_sign = parts.groups("")
    sign += inner_sign + trailing_sign
    if len(sign) > 1:
        return None, None
    if unit == "%":
        exponent = f"e{int(exponent[1:] or 0) - 2}"
    packed = digits.replace(" ", "")
    return (
        _number(sign + packed.replace(",", "") + exponent) if _WITH_POINT.fullmatch(digits) else None,
        _number(sign + packed.replace(".", "").replace(",", ".") + exponent) if _WITH_COMMA.fullmatch(digits) else None,
    )


def _number(text: str) -> Number | None:
    if len(text) < 19 and text.lstrip("+-").isdigit():
        return int(text)
    number = float(text)
    return number if math.isfinite(number) else None


def decimal_mark(texts: Iterable[str]) -> DecimalMark | None:
    """A vote among those of the numbers that can be read with only one of the marks. A tie gives None."""
    balance = 0
    for text in texts:
        point, comma = readings(text)
        balance += (comma is None) - (point is None)
    if balance == 0:
        return None
    return "point" if balance > 0 else "comma"


def currencies(texts: Iterable[str]) -> set[str]:
    """The different currencies that these texts name. A sign beside its own code is not another one."""
    found = set(_CURRENCY.findall(" ".join(texts)))
    return found - {sign for sign, codes in _CODES_OF_SIGN.items() if not found.isdisjoint(codes.split())}
