"""Which legacy code page a text was saved in.

A header or a name is too short for statistics. But only the right code page gives everyday letters, in a
sensible case and without symbols inside words.
"""

import re
from itertools import islice

_SYMBOLS = "\u00a0°²³µ€£¥¢§±×÷·¼½¾©®«»¿¡ºª•…\u2013\u2014\u2018\u2019\u201c\u201d\u201e"
_RUSSIAN_SYMBOLS = "\u00a0°·«»№€…\u2013\u2014\u2019"
_CYRILLIC = "\u0400-\u04ff"
_HANGUL = "[\uac00-\ud7a3]"
_ALL = ("cp1252", "cp1250", "cp1251", "cp932", "cp949", "gb18030", "cp1253")
# Any Korean text is also a Chinese one, and 6 in 10 Chinese characters are also Korean syllables.
_SURELY_KOREAN_SYLLABLES = 12
_SURELY_CYRILLIC_LETTERS = 5  # small ones: capitals share their bytes with Chinese characters


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_latin(text: str) -> bool:
    if re.search(r"[^\0-\x7f]{4}|(?<![a-zA-Z])[^\0-\x7f]{3}(?![a-zA-Z])|[a-zA-Z]{2}[³¹£¿¥¾][a-z]|ƒ", text):
        return False
    return all(sign.isascii() or sign.isalpha() or sign in _SYMBOLS for sign in set(text))


def _is_cyrillic(text: str) -> bool:
    if re.search(
        f"[a-zA-Z][{_CYRILLIC}]|[{_CYRILLIC}][a-zA-Z]|[^\0-\x7f{_CYRILLIC}{_RUSSIAN_SYMBOLS}]", text
    ):
        return False
    words = re.findall(f"[{_CYRILLIC}]+", text)
    # Units such as the kilowatt have a capital in second place.
    usual = [word for word in words if word.islower() or word.isupper() or word[2:].islower()]
    return sum(map(len, usual)) >= 0.8 * sum(map(len, words)) > 0


def _is_everyday(data: bytes, encoding: str) -> bool:
    """Whether the text keeps to the national standard that the Windows code page extends."""
    text = _decode(data, {"gb18030": "gb2312"}.get(encoding, encoding))
    if text is None:
        return False
    if encoding == "cp932":
        return not re.search("[\uff61-\uff9f\ue000-\uf8ff]", text)
    if encoding == "cp949":
        return _decode(data, "euc_kr") is not None and not re.search("[\u4e00-\u9fff\uf900-\ufaff]", text)
    return True


def find_likely_code_pages(data: bytes) -> list[str]:
    """The likeliest first. More than one means that the bytes cannot settle it."""
    foreign = (word[0] for word in re.finditer(rb"(?<![!-\xff])[!-\x7f]*+[\x80-\xff][!-\xff]*", data))
    words = b" ".join(dict.fromkeys(islice(foreign, 2_000)))
    for encoding in ("cp1252", "cp1250"):
        if (text := _decode(words, encoding)) and _is_latin(text):
            return [encoding]
    pages = [encoding for encoding in ("cp949", "gb18030", "cp932") if _is_everyday(words, encoding)]
    if (text := _decode(words, "cp1251")) and _is_cyrillic(text):
        sure = sum(sign.islower() and not sign.isascii() for sign in text) >= _SURELY_CYRILLIC_LETTERS
        return ["cp1251"] if sure else ["cp1251", *pages]
    if "cp949" in pages and len(set(re.findall(_HANGUL, words.decode("cp949")))) >= _SURELY_KOREAN_SYLLABLES:
        return ["cp949"]
    return pages or [encoding for encoding in _ALL if _decode(words, encoding)] or ["cp1252"]
