from html.parser import HTMLParser

import pytest


class Page(HTMLParser):
    """A page's tags, its text by section, and its tables by caption as rows of cells."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.sections, self.tables, self.code = [], {"": ""}, {}, []
        self._section, self._inside, self._caption = "", "", ""
        self.feed(path.read_text(encoding="utf-8"))

    @property
    def text(self):
        return " ".join(self.sections.values())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.tables.setdefault(self._caption, []).append([])
        elif tag in ("td", "th"):
            self.tables[self._caption][-1].append([])
        if not self._is_inline(tag):
            self._inside = tag

    def handle_endtag(self, tag):
        if not self._is_inline(tag):
            self._inside = ""

    def _is_inline(self, tag):
        return tag in ("sup", "small", "a") and self._inside in ("td", "th")

    def handle_data(self, text):
        if self._inside == "h2":
            self._section = text
        elif self._inside == "figcaption":
            self._caption = text.strip()
        elif self._inside in ("td", "th"):
            self.tables[self._caption][-1][-1].append(text)
        elif self._inside == "pre":
            self.code.append(text)
        self.sections[self._section] = self.sections.get(self._section, "") + text

    def cell(self, caption, row, column):
        """The pieces of one cell: its figure, any dagger, and any interval."""
        headings, *rows = self.tables[caption]
        return next(cells for cells in rows if cells[0] == [row])[headings.index([column])]


@pytest.fixture(scope="package")
def read_page():
    return Page
