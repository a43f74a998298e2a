"""The XML parts of a zipped workbook, parsed a piece at a time so that memory stays bounded."""

from collections.abc import Container, Iterator
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser
from zipfile import ZipFile

from gboed_core.io.cells import reporting_damage

_MAX_DEPTH = 200

Located = tuple[Element, tuple[Element, ...]]
"""A complete element, and its ancestors from the root down. These have their attributes only."""


def elements(archive: ZipFile, part: str, tags: Container[str]) -> Iterator[Located]:
    """The outermost elements that have one of the `tags`. A missing or empty part has none."""
    if part not in archive.namelist() or not archive.getinfo(part).file_size:
        return
    builder = _Builder(tags)
    parser = XMLParser(target=builder)
    with reporting_damage(), archive.open(part) as source:
        while chunk := source.read(2**16):
            parser.feed(chunk)
            yield from builder.found
            builder.found.clear()
        parser.close()
        yield from builder.found


class _Builder(TreeBuilder):
    """Detaches each element from the tree as it ends, unless it is part of one that is wanted."""

    def __init__(self, tags: Container[str]) -> None:
        super().__init__()
        self.tags = tags
        self.found: list[Located] = []
        self.ancestors: list[Element] = []
        self.open_wanted = 0

    def start(self, tag: str, attributes: dict[str, str]) -> Element:  # type: ignore[override]
        if len(self.ancestors) > _MAX_DEPTH:
            raise ValueError(f"its XML is nested more than {_MAX_DEPTH} deep")
        self.ancestors.append(super().start(tag, attributes))
        self.open_wanted += tag in self.tags
        return self.ancestors[-1]

    def end(self, tag: str) -> Element:
        element = super().end(tag)
        self.ancestors.pop()
        self.open_wanted -= tag in self.tags
        if self.ancestors and not self.open_wanted:
            self.ancestors[-1].remove(element)
            if tag in self.tags:
                self.found.append((element, tuple(self.ancestors)))
        return element

    def doctype(self, name: str, public: str, system: str) -> None:
        raise ValueError("its XML has a DOCTYPE, whose entities could expand without limit")
