"""Plain text as a LaTeX table."""

from collections.abc import Sequence

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, [ and * would be read as arguments of the \\ before it.
    "*": "{*}",
    "\n": " ",
    "“": "``",
    "”": "''",
    "ω": r"$\omega$",
    "σ": r"$\sigma$",
    "α": r"$\alpha$",
    "✓": r"$\surd$",
    "✗": r"$\times$",
    "°": r"$^\circ$",
}


class Bold(str):
    """An entry to be set in bold."""


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    plain = "".join(_LATEX.get(char, char) for char in text)
    return rf"\textbf{{{plain}}}" if isinstance(text, Bold) else plain


def latex(header: Sequence[str], lines: Sequence[Sequence[str]], note: str) -> str:
    """A longtable of plain text. A line with one entry is a heading that spans the columns."""

    def typeset(line: Sequence[str]) -> str:
        entries = " & ".join(map(latex_text, line))
        heading = rf"\addlinespace \multicolumn{{{len(header)}}}{{l}}{{\emph{{{entries}}}}} \\*"
        return heading if len(line) == 1 else entries + r" \\"

    parts = [
        r"% Needs \usepackage{booktabs,longtable}.",
        r"\begingroup \scriptsize \setlength{\tabcolsep}{3pt}",
        rf"\begin{{longtable}}{{@{{}}{'l' * len(header)}@{{}}}}",
        rf"\toprule {typeset(header)} \midrule \endhead",
        *map(typeset, lines),
        r"\bottomrule",
        r"\end{longtable}",
        rf"\noindent\raggedright {latex_text(note.strip())}\par \endgroup",
    ]
    return "\n".join(parts) + "\n"
