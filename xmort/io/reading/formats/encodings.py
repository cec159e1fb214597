"""The encoding of a text file."""

import codecs
import re

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.io.reading.vocabulary.words import words_for

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EAST_ASIAN = ("cp932", "euc_jp", "cp949", "gb18030", "cp950")
_ALPHABETS = ("cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874")
_WESTERN = ("cp1252", "cp1250", "mac_roman", "cp850")
# In the wrong one of these, a word has a symbol or a capital in its middle.
_GARBLED = re.compile(
    r"\ufffd|[a-zA-Z][À-ÖØ-ÞŒŠŽŸ][a-z]"
    r"|[a-zA-Z][\x81-\x9f¡-¦¨©«¬®¯²³\xb8¹¼½¾ƒ\u02c6\u02dc\u201a„†‡‰\u2039\u203a][a-z]"
)
_FOREIGN_CELL = re.compile(rb"[a-zA-Z]?[\x80-\xff][^,;\t\r\n]{0,200}")
_KNOWN_WORDS = re.compile(
    "|".join(
        re.findall(
            r"[\u3000-\uffff]{2,}",
            words_for("age", "year", "sex", *SEXES, "qx", "rate", "lx", "ex", *COUNTS),
        )
    )
    + "|死亡|生命表|男|女|歳|県|县|縣"
)


def encoding_of(name: str, data: bytes) -> str:
    """The encoding that a mark, known words or a detector shows; failing those, Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head.count(0) > len(head) / 50:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 8:
            raise ReadError(f"{name} is neither text nor a kind of workbook that xmort reads.")
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    # Digits say nothing of an encoding, and would drown the words.
    sample = b"\n".join(dict.fromkeys(_FOREIGN_CELL.findall(data[:1_000_000])))[:20_000]
    hits = {e: len(_KNOWN_WORDS.findall(sample.decode(e, "ignore"))) for e in _EAST_ASIAN}
    for encoding in sorted(hits, key=hits.__getitem__, reverse=True):
        if hits[encoding] and _decodes(data, encoding):
            return encoding
    # Western words have an accent here and there, too few for a detector to tell code pages apart.
    if re.search(rb"[\x80-\xff]{4}", sample):
        import charset_normalizer

        found = charset_normalizer.from_bytes(sample, cp_isolation=[*_EAST_ASIAN, *_ALPHABETS])
        return next((match.encoding for match in found if _decodes(data, match.encoding)), "cp1252")
    return min(
        _WESTERN, key=lambda encoding: len(_GARBLED.findall(sample.decode(encoding, "replace")))
    )


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
