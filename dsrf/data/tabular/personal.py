"""Whether a column identifies people, judged by its values and its name."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pyarrow as pa

from dsrf.data.tabular.cells import Texts, is_text_type
from dsrf.data.tabular.examined import Examined

_EXAMPLES = 200
_EMAIL = re.compile(r"(?<![\w.+'-])[\w.+'-]+@[\w-]+(\.[\w-]+)*\.[^\W\d_]{2,}")
_SSN = re.compile(r"(?<![\w-])\d{3}([- ])\d\d\1\d{4}(?![\w-])")
_PHONE = re.compile(
    r"(?<![\w.+-])(\+[1-9]([ ()./-]{0,2}\d){9,14}|(1[ .-])?(\(\d{3}\) ?|\d{3}[.-])\d{3}[ .-]\d{4}"
    r"|(?=([ ()/-]{0,2}\d){10})\(?0[1-9]\d{0,3}\)?[ /-]\d{3,4} ?\d{3,5}|0[1-9]([ .]\d\d){4})(x\d+)?(?![\w-])"
)
_CARD = re.compile(r"(?<![\w.-])[2-6]\d{3}([ -]?)(\d{4}\1\d{4}\1\d{4}|\d{6}\1\d{4,5})(?![\w-])")
_IBAN = re.compile(r"\b[A-Z]{2}\d\d( ?[A-Z\d]{4}){3,7}( ?[A-Z\d]{1,3})?\b")
_DIGITS = re.compile(r"\+?[\d ()./-]+")
_NAME = re.compile(r"[^\W\d_]+([ ,.'\u2019-]{1,2}[^\W\d_]+){0,5}\.?")

_NUMBER = r"( ?(number|num|no|nr|#))?$"
_PHONE_NAME = rf"((tele|cell|mobile|home|work)?phone|tel|telefon[eo]?|mobile|cell|fax|msisdn|whatsapp|contact){_NUMBER}"
_CARD_NAME = rf"((credit|debit)?card|cc|ccn|pan){_NUMBER}"
_STATE_NAME = rf"(ssn|sin|nino|social security|national (id|insurance)|passport|tax id|aadhaar|cpf){_NUMBER}"
_ROLE = (
    "customer|client|patient|employee|person|user|member|student|contact|owner|author|buyer|passenger|guest|driver"
    "|doctor|manager|applicant|recipient|sender|cardholder|holder"
)
_PERSON_NAME = rf"(first|last|full|given|family|middle|maiden|sur|fore|nick|vor|nach|f|l|{_ROLE}) ?name$"
_MAYBE_PERSON_NAME = rf"^(name|nom|nombre|nome|{_ROLE})$|(address|street)( line)?$"
_GIVEN_NAMES = """
    aaron adam ahmed alan alex alexander ali alice amanda amy ana andrea andrew angela ann anna anne anthony ashley
    barbara ben benjamin betty bob brian carlos carol catherine charles chris christopher claire daniel david deborah
    donald donna dorothy edward elena elizabeth emily emma eric eva fatima frank gary george grace hannah hans helen
    henry ivan jack jacob james jan jane jason jean jeffrey jennifer jessica john jonathan jose joseph joshua juan
    julia karen kenneth kevin kimberly laura linda lisa liam lucas luis margaret maria marie mark mary matthew melissa
    michael michelle mohammed muhammad nancy nicholas nicole noah olga olivia omar patricia paul peter pierre priya
    rachel rahul raj rebecca richard robert ronald ryan sam samuel sandra sara sarah scott sofia sophie stephanie
    stephen steven susan thomas timothy tom wei william yuki mr mrs ms miss dr
"""
_GIVEN = frozenset(_GIVEN_NAMES.split())


class Personal(NamedTuple):
    what: str
    is_sure: bool
    """Whether the column is that and little else. Otherwise it has a few such cells, or only the look of them."""


def personal_data(subject: Examined) -> Personal | None:
    cells = subject.raw.cells
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if pa.types.is_floating(kind):  # pandas makes floats of whole numbers with missing values.
        values = cells.drop_null()[:_EXAMPLES].cast(pa.float64()).to_pylist()
        texts = [f"{value:.0f}" for value in set(values)] if all(map(float.is_integer, values)) else []
    elif is_text_type(kind) or pa.types.is_integer(kind):
        texts = [text.removesuffix(".0") for text in Texts.of(cells.drop_null()[: 10 * _EXAMPLES]).distinct[:_EXAMPLES]]
    else:
        return None
    if not texts:
        return None
    if what := _identifiers(subject, texts):
        return Personal(what, True)
    return _names(subject, texts) if len(texts) > 2 else None


def personal_levels(levels: Sequence[str]) -> Personal | None:
    """What stands in some of a category's levels, as an address does in a comment."""
    text = "\n".join(levels)
    for what, pattern in (("e-mail addresses", _EMAIL), ("social security numbers", _SSN), ("phone numbers", _PHONE)):
        if pattern.search(text):
            return Personal(what, False)
    cards = (found[0] for found in _CARD.finditer(text))
    return Personal("card numbers", False) if any(map(_passes_luhn, cards)) else None


def _identifiers(subject: Examined, texts: list[str]) -> str | None:
    def most(test: Callable[[str], object], share: float = 0.5) -> bool:
        return sum(bool(test(text)) for text in texts) > share * len(texts)

    def has_digits(least: int, greatest: int) -> bool:
        """Unlike a count's, the lengths of such numbers hardly vary."""
        lengths = [sum(map(str.isdecimal, text)) for text in texts if _DIGITS.fullmatch(text)]
        usual = sorted(lengths)[len(lengths) // 2] if lengths else 0
        return least <= usual <= greatest and sum(abs(one - usual) <= 2 for one in lengths) > 0.8 * len(texts)

    if most(_EMAIL.search):
        return "e-mail addresses"
    if most(_SSN.fullmatch) or (subject.is_named(_STATE_NAME) and most(re.compile(r"(\d\D{0,2}){6}").search)):
        return "social security or like numbers"
    is_card = most(_CARD.fullmatch) and len(texts) > 2 and (most(_passes_luhn, 0.8) or not most(str.isdecimal))
    if is_card or (subject.is_named(_CARD_NAME) and has_digits(13, 19)):
        return "card numbers"
    if most(_PHONE.fullmatch) or (subject.is_named(_PHONE_NAME) and has_digits(7, 15)):
        return "phone numbers"
    return "bank account numbers" if most(lambda text: _IBAN.fullmatch(text) and _passes_mod_97(text)) else None


def _names(subject: Examined, texts: list[str]) -> Personal | None:
    if not any(character.isalpha() for text in texts for character in text):
        return None
    names = [text for text in texts if _NAME.fullmatch(text)]
    # A given name comes first, or after a comma. One alone is no sign, since places and firms have them too.
    starts = [re.split(r"\W", name.rpartition(",")[2].strip().lower())[0] for name in names]
    known = [word for word in starts if word in _GIVEN]
    if (len(set(known)) > 2 and len(known) >= len(texts) / 5) or subject.is_named(_PERSON_NAME):
        return Personal("people's names", 2 * len(names) > len(texts))
    return Personal("people's names or addresses", False) if subject.is_named(_MAYBE_PERSON_NAME) else None


def _passes_luhn(text: str) -> bool:
    digits = [int(digit) for digit in reversed(text) if digit.isdecimal()]
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0


def _passes_mod_97(text: str) -> bool:
    code = text.replace(" ", "")
    return int("".join(str(int(character, 36)) for character in code[4:] + code[:4])) % 97 == 1
