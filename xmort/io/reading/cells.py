"""The former home of these names, kept until the reader of policies imports from the new one."""

from xmort.io.reading.formats import load_sheets
from xmort.io.reading.layout.sheet import EMPTY, TEXT, Sheet, as_text

__all__ = ["EMPTY", "TEXT", "Sheet", "as_text", "load_sheets"]
