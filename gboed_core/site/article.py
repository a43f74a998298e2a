"""Arrange a notebook's cells as a page, by their tags. docs/site.md lists the tags.

A notebook that `gboed reproduce` runs becomes an article, with its result first and its code
folded at the end. Any other keeps its order, and its code stays open.
"""

import copy
import html
import re
from collections.abc import Iterator
from itertools import takewhile

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from gboed_core.batch.notebooks import tagged

Cells = list[NotebookNode]
_WORD = re.compile(r"[−-]?\d+(?:[.,]\d+)*|\w+")


def answer_first(cells: Cells, downloads: str) -> Cells:
    """The opening, the result, the discussion, the setting of the experiment, and then the code."""
    code = "\n\n\n".join(cell.source for cell in cells if cell.cell_type == "code")
    listing = _folded(new_code_cell(code), "hide-input", "the notebook's code")
    opening, *rest = (_without_code(cell) for cell in cells)
    outputs = [o for cell in rest if tagged(cell, "result") for o in cell.get("outputs", [])]
    tables = [output.get("data", {}).get("text/html", "") for output in outputs]
    stated = _words(" ".join([opening.source, *map(html.unescape, tables)]))
    rest = _without_blanks([_without_repeats(cell, stated) for cell in rest])
    start = next((i for i, cell in enumerate(rest) if tagged(cell, "result")), None)
    if start is None:
        body = [*rest, new_markdown_cell(f"## Downloads\n\n{downloads}")]
    else:
        results = list(takewhile(lambda cell: tagged(cell, "result"), rest[start:]))
        after = rest[start + len(results) :]
        body = [*results, new_markdown_cell(downloads), *after, *rest[:start]]
    return [opening, *body, new_markdown_cell("## The code"), listing]


def in_order(cells: Cells, downloads: str) -> Cells:
    """The cells as they stand, with the checks and the source of the findings folded."""
    for cell in (cell for cell in cells if cell.cell_type == "code"):
        if tagged(cell, "check"):
            _folded(cell, "hide-cell", "the check")
        elif _has_findings(cell):
            _folded(cell, "hide-input", "the code that checks these findings")
    return [*cells, new_markdown_cell(downloads)]


def described(cells: Cells) -> Iterator[NotebookNode]:
    """Give each picture its `alt`, and a cell of its own, since myst-nb takes one text a cell.

    A picture that has none is named after its section.
    """
    heading = ""
    for cell in cells:
        if cell.cell_type == "markdown":
            heading = [heading, *re.findall(r"^#+ (.*)", cell.source, re.MULTILINE)][-1]
        outputs, given = cell.get("outputs", []), cell.metadata.get("alt", [])
        pictures = [i for i, output in enumerate(outputs) if is_picture(output)]
        if not pictures:
            yield cell
            continue
        texts = iter([given] if isinstance(given, str) else given)
        for start, end in zip([0, *pictures[1:]], [*pictures[1:], None], strict=True):
            part = copy.deepcopy(cell)
            part.outputs = outputs[start:end]
            alt = next(texts, f"A figure in the section “{heading}”")
            part.metadata.setdefault("mystnb", {})["image"] = {"alt": alt}
            yield _without_code(part) if start else part


def is_picture(output: NotebookNode) -> bool:
    return any(kind.startswith("image/") for kind in output.get("data", {}))


def _has_findings(cell: NotebookNode) -> bool:
    return cell.cell_type == "code" and (
        tagged(cell, "findings") or "with findings(" in cell.source
    )


def _without_code(cell: NotebookNode) -> NotebookNode:
    if cell.cell_type == "code":
        cell.metadata.setdefault("tags", []).append("remove-input")
    return cell


def _folded(cell: NotebookNode, tag: str, what: str) -> NotebookNode:
    cell.metadata.setdefault("tags", []).append(tag)
    prompts = {"code_prompt_show": f"Show {what}", "code_prompt_hide": f"Hide {what}"}
    cell.metadata.setdefault("mystnb", {}).update(prompts)
    return cell


def _without_repeats(cell: NotebookNode, stated: str) -> NotebookNode:
    """Drop the findings that the opening, or the note under a table, has `stated`."""
    if _has_findings(cell):
        for output in [each for each in cell.outputs if "text/markdown" in each.get("data", {})]:
            findings = re.split(r"\n(?=- )", output.data["text/markdown"])
            if new := [each for each in findings if not _is_stated(each, stated)]:
                output.data["text/markdown"] = "\n".join(new)
            else:
                cell.outputs.remove(output)
    return cell


def _is_stated(finding: str, stated: str) -> bool:
    return all(_words(sentence) in stated for sentence in re.split(r"(?<=\.)\s+", finding))


def _words(markdown: str) -> str:
    """The words and numbers of a text, without its links, emphasis or line breaks."""
    text = re.sub(r"\]\([^)]*\)|^- ", " ", markdown, flags=re.MULTILINE)
    return f" {' '.join(_WORD.findall(text))} "


def _without_blanks(cells: Cells) -> Cells:
    """Drop the code cells that show nothing, and a bare heading that had only those under it."""
    kept = []
    for i, cell in enumerate(cells):
        if cell.cell_type == "markdown" and re.fullmatch(r"#+ .*", cell.source.strip()):
            under = list(takewhile(lambda each: each.cell_type == "code", cells[i + 1 :]))
            if not under or any(each.outputs for each in under):
                kept.append(cell)
        elif cell.cell_type == "markdown" or cell.get("outputs"):
            kept.append(cell)
    return kept
