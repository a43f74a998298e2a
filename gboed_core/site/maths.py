"""A Sphinx extension that turns formulas into MathML, which browsers typeset with no script."""

import re
from typing import Any

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.util import logging

# Chromium draws a stretched tilde on top of its letter.
_CONVERTER = LatexToMathML(macros={"widetilde": r"\tilde"}, fancy_error=False)
# It also shrinks a large bracket that bears a script, unless the bracket has a row of its own.
_BRACKET = re.compile(r"(<m(?:sub|sup|subsup)>)(<mo [^>]*minsize[^>]*>[^<]*</mo>)")


def _visit(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    try:
        mathml = _CONVERTER.convert_with_local_state(node.astext(), displaystyle=block)
        mathml = _BRACKET.sub(r"\1<mrow>\2<mi></mi></mrow>", mathml)
    except LatexError as error:
        words = " ".join(node.astext().split())
        logging.getLogger(__name__).warning(f"cannot typeset {words}: {error}", location=node)
        mathml = f"<code>{writer.encode(words)}</code>"
    tag = "div" if block else "span"
    writer.body.append(f"{writer.starttag(node, tag, '', CLASS='math')}{mathml}</{tag}>")
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
