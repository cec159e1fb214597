"""The former home of these names, kept until the reader of policies imports from the new one."""

from xmort.io.reading.vocabulary.numbers import CellValue as Cell
from xmort.io.reading.vocabulary.numbers import decimal_mark, is_missing, parse_number

__all__ = ["Cell", "decimal_mark", "is_missing", "parse_number"]
