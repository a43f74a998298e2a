"""Check a built site: every link has its target, and no page loads anything from elsewhere."""

import os
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class _Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors = {""}
        self.links: set[tuple[str, str]] = set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name == "id":
                self.anchors.add(value)
            elif value and name in ("href", "src") and not value.startswith("data:"):
                self.links.add((tag, value))


def faults(site: Path) -> list[str]:
    """A line for each fault. Links to other sites are not followed."""
    paths = (path for path in site.rglob("*.html") if "_static" not in path.relative_to(site).parts)
    pages, found = {path: _Page(path) for path in paths}, []
    for path, page in pages.items():
        for tag, link in page.links:
            parts, where = urlsplit(link), path.relative_to(site).as_posix()
            target = (
                Path(os.path.normpath(path.parent / unquote(parts.path))) if parts.path else path
            )
            if parts.scheme or parts.netloc:
                if tag != "a":
                    found.append(f"{where} loads {link} from the network")
            elif not (target.is_relative_to(site) and target.is_file()):
                found.append(f"{where} links to {link}, which is missing")
            elif target in pages and unquote(parts.fragment) not in pages[target].anchors:
                found.append(f"{where} links to {link}, which has no such heading")
    return sorted(found)
