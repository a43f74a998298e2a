"""The home page: theme/home.md, with the README's findings and two live sliders put in."""

import re
from importlib import metadata
from pathlib import Path

from gboed_core import explore

FINDINGS = "## What the paper's experiments show"
_PICTURE = r"\[?!\[[^\]]*\]\([^)]*\)(?:\]\([^)]*\))?"


def page(root: Path) -> str:
    """Its links are written from the project's root. One whose target is absent becomes text."""
    template = (Path(__file__).parent / "theme" / "home.md").read_text(encoding="utf-8")

    def present(link: re.Match[str]) -> str:
        bang, words, target = link.groups()
        if (root / target.partition("#")[0]).exists():
            return link[0]
        return "" if bang else words

    text = template.replace("<!-- findings -->", findings(root))
    return re.sub(r"(!?)\[([^\[\]]*)\]\(([^):]+)\)", present, text)


def with_sliders(text: str) -> str:
    """Do this last, so that nothing in the script is mistaken for a link."""
    explorer = explore.embed(
        "eig_curves", controls=["omega", "c"], panels=[1], root="", omega=0.8, c=2.0, overlay=False
    )
    return text.replace("<!-- sliders -->", explorer)


def findings(root: Path) -> str:
    """The README's section of that title, without its pictures."""
    if (root / "README.md").is_file():
        readme = (root / "README.md").read_text(encoding="utf-8")
    else:  # An installed copy has it as the package's description.
        readme = str(metadata.metadata("gboed").json.get("description", ""))
    section = readme.partition(f"{FINDINGS}\n")[2].partition("\n## ")[0]
    return re.sub(_PICTURE, "", section).replace("](#", "](README.md#").strip()
