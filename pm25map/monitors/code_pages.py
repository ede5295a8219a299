"""Guess the code page of a table that is not Unicode."""

import re

# What Excel saves for Chinese, Japanese, Korean, Cyrillic, Greek, Arabic and Thai.
_NOT_LATIN = ["gb18030", "cp950", "cp932", "cp949", "cp1251", "cp1253", "cp1256", "cp874"]
_ALPHABETS = [
    ("cp1257", "äõöüšž"),  # Estonian
    ("cp1254", "çğıİöşü"),  # Turkish
    ("cp1250", "ąćęłńóśźż"),  # Polish
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),  # Czech and Slovak
    ("cp1250", "áéíóöőúüű"),  # Hungarian
    ("cp1250", "čćđšž"),  # Croatian and Slovene
    ("cp1250", "ăâîşţ"),  # Romanian
    ("cp1257", "āčēģīķļņšūž"),  # Latvian
    ("cp1257", "ąčęėįšųūž"),  # Lithuanian
]
# What the letters of those languages turn into in cp1252, and Western words do not have.
_NOT_WESTERN = re.compile(
    r"[³¹¿£¥¯¼¾ªº](?=[a-z])|(?<=[a-ln-z])[³¹¿£¥¯¼¾]|[šž\ufffd]|œ(?![diu])|[ìù](?=[a-z])|\bè[a-z]"
    r"|è(?=[aiouíáý])|ø(?=[íáé])|õ(?!e)|ã(?=[b-df-np-z])|ñ(?![aeiouáéíóú])|ç(?=[b-df-hj-np-tv-z])"
    r"|î(?![clmnt])|â(?=j)|ê(?=[bdkzg])",
    re.IGNORECASE,
)


def code_page(content: bytes) -> str:
    """Accents stand alone among plain letters, while other scripts fill whole words."""
    text = content.decode(errors="replace")
    if text.count("\ufffd") < sum(not letter.isascii() for letter in text) / 4:
        return "utf-8"  # with a stray byte
    runs = re.findall(rb"[\x80-\xff]+", content)
    if sum(map(len, runs)) >= 2 * len(runs):
        from charset_normalizer import from_bytes

        for guess in from_bytes(content, cp_isolation=_NOT_LATIN):
            if not re.search("[\uff61-\uff9f]", str(guess)):  # Chinese, misread as narrow kana
                return guess.encoding
    return _latin(content)


def _latin(content: bytes) -> str:
    """Western European, unless one other language leaves fewer letters unexplained."""
    western = content.decode("cp1252", errors="replace")
    odd = len(_NOT_WESTERN.findall(western))
    if not (re.search("[áíóú]", western) and not re.search("[çüèëîâ]", western)):  # Icelandic
        odd += len(re.findall("[ðþý]", western, re.IGNORECASE))
    faults = [(odd, "cp1252")]
    for page, letters in _ALPHABETS:
        text = re.sub("m[²³]", "m", content.decode(page, errors="replace"))
        known = f"{letters}{letters.upper()}µ"
        foreign = re.findall(rf"[^\W\x00-\x7f{known}]|\ufffd|\b[ğĞ]|[^\w\x00-\x7f](?=[a-z])", text)
        faults.append((len(foreign), page))
    return min(faults, key=lambda pair: pair[0])[1]
