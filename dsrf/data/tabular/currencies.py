"""The signs, codes and abbreviations that make a number an amount of money."""

import re

FIRST_SIGNS = "$\u20ac\u00a3\u00a5"
"""The only ones under `data.edition=1`."""

_ISO_4217 = """
    AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF CHF
    CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK
    HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL
    MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON
    RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX
    USD UYU UZS VES VND VUV WST XAF XCD XCG XOF XPF YER ZAR ZMW ZWG
"""
_LOCAL = "RMB BTC Rs Rp RM Fr SFr kr Kr zł Kč Ft lei Lei TL KSh Ksh S/ лв грн \u0440\u0443\u0431"
_WORD = rf"(?:{'|'.join((_ISO_4217 + _LOCAL).split())})\.?"
# Unicode's category of currency symbols, and the characters for yen, yuan and won.
_SIGN = (
    "[$\u00a2-\u00a5\u058f\u060b\u07fe\u07ff\u09f2\u09f3\u09fb\u0af1\u0bf9\u0e3f\u17db\u20a0-\u20c1\ua838\ufdfc\ufe69"
    "\uffe0\uffe1\uffe5\uffe6\U00011fdd-\U00011fe0\U0001e2ff\U0001ecb0円元원]"
)
_CURRENCY = re.compile(
    rf" ?((?:[A-Z]{{1,3}} ?)?{_SIGN}(?:[A-Z]{{2}}$)?"
    # Letters that touch a whole number, as in CAD1001, are more often part of a code.
    rf"|(?<![^\W\d]){_WORD}(?= |[-+]?\d+[.,]\d)|(?<=[\d )]){_WORD}$|^R(?= ?\d[\d ,]*[.,]\d\d$)) ?"
)
_CODE_AFTER_SIGN = re.compile(rf"(?<=\d) ({_WORD})$")
_SPELLINGS = {
    "USD": ("$", "US$"), "EUR": ("€",), "GBP": ("£",), "JPY": ("¥", "\uffe5", "円"), "KRW": ("₩", "원"),
    "CNY": ("¥", "\uffe5", "元", "RMB"), "INR": ("₹", "Rs"), "BRL": ("R$",), "CHF": ("Fr", "SFr"), "PLN": ("zł",),
    "RUB": ("₽",),
}  # fmt: skip


def split_currency(text: str) -> tuple[str, str]:
    """`text` without its currency, and that currency or "". In "$5 CAD" it is the code."""
    if not (found := _CURRENCY.search(text)):
        return text, ""
    rest = text[: found.start()] + text[found.end() :]
    if code := _CODE_AFTER_SIGN.search(rest):
        return rest[: code.start()], code[1]
    return rest, found[1].rstrip(".")


def are_one_currency(marks: set[str]) -> bool:
    return len(marks) < 2 or any(marks <= {code, *others} for code, others in _SPELLINGS.items())
