"""Checks for rows that hold numbers and yet may not be observations. Only the user can say.

A check takes the rows that are left, and yields each one that it reports, with the reason.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean

from gboed_core.io.cells import SPACES, UNREAD, Row, Sheet, as_number, normalise, uncommented

Reports = Iterator[tuple[Row, str]]
_WIDTH = 200  # the columns in which labels and flags are looked for


@dataclass(frozen=True)
class Layout:
    """A sheet, its header, and the wanted columns: the design's, then the outcome's."""

    sheet: Sheet
    header: Row
    wanted: list[int]

    def title(self, column: int) -> str:
        return repr(str(self.header.cell(column)))

    def others(self) -> dict[int, str]:
        """The titles of the other columns, in lower case and without punctuation."""
        columns = range(min(len(self.header.cells), _WIDTH))
        return {k: _word(self.header.cells[k]) for k in columns if k not in self.wanted}


def _word(cell: object) -> str:
    return re.sub(r"[\W_]", "", normalise(str(cell)[:100]))


def _value(cell: object) -> float | None:
    """The decimal mark is not yet settled, so 999,999 is taken to be the smaller number."""
    return min(as_number(cell).values(), key=abs, default=None)


def _header(layout: Layout, rows: list[Row]) -> Reports:
    titles = {normalise(layout.header.cells[k]) for k in layout.wanted}
    for row in rows:
        bare = uncommented(row, layout.sheet.delimiter) or row
        if row.line.startswith("TABLE NO."):
            yield row, "begins another NONMEM table"
        elif titles <= {normalise(bare.cell(k)) for k in layout.wanted}:
            yield row, "repeats the header, so another table may begin there"


def _comment(layout: Layout, rows: list[Row]) -> Reports:
    """Rows that all begin with # are numbered, and not switched off."""
    marked = [row for row in rows if uncommented(row, None)]
    if len(marked) < len(rows) or 0 in layout.wanted:
        for row in marked:
            yield row, f"begins with {row.cells[0][:20]!r}, so it may be switched off"
    if "dv" in map(_word, layout.header.cells):  # NONMEM's IGNORE=C
        named = _word(layout.header.cells[0]) == "c"
        marked = [row for row in rows if re.fullmatch(r"[Cc][\s\d]*", str(row.cells[0]))]
        if named or any(as_number(row.cells[0]) for row in rows):
            yield from ((row, "begins with C, which NONMEM ignores") for row in marked)


def _hidden(layout: Layout, rows: list[Row]) -> Reports:
    for row in rows:
        if row.hidden:
            yield row, "is hidden, by a filter or by hand"
        for column in layout.wanted:
            info = row.info(column)
            if info.struck:
                yield row, "is struck through"
            elif info.covered and row.cell(column) != "":
                yield row, f"has a value in {layout.title(column)} that a merged cell covers"
            elif info.in_hidden_column:
                yield row, f"has a value in the column {layout.title(column)}, which is hidden"


_STATISTIC = (
    r"(arith(metic)?|geo(m|metric)?|grand|overall)?(mean|average|avg)s?|median|std?dev[psa]?|"
    r"(standard|std)(deviation|err(or)?)|variance|(grand|sub)totals?|summary|"
    r"mittelwert|summe|standardabweichung|moyenne|[ée]carttype|promedio|média|gemiddelde|平均值?|合计"
)
_ALWAYS_SUMMARY = re.compile(rf"{_STATISTIC}|meansd|meansem?")
_TOTALS = {"total", "totals", "sum"}
_SUMMARY_IF_LAST = re.compile(
    r"totals?|sum|all|overall|gesamt|sd|sem|cv|rsd|geocv|count|range|iqr|95ci|ci95|slope|"
    r"intercept|auc(0t|last|inf)?|[ct]max"
)
_MAYBE_SUMMARY = re.compile(
    rf"{_SUMMARY_IF_LAST.pattern}|std|se|n|min(imum)?|max(imum)?|var|q[13]|(25|50|75)%|ci|media"
)
_EXACT: dict[str, Callable] = {"min": min, "minimum": min, "max": max, "maximum": max, "n": len}


def _summary(layout: Layout, rows: list[Row]) -> Reports:
    """SD, N or Max may also be a sample's name or a unit, so such a word needs more to go on."""
    for column in sorted({*layout.others(), *layout.wanted}):
        labels = [_label(row.cell(column), column < max(layout.wanted)) for row in rows]
        if not any(labels) or (all(labels) and len(set(labels)) == 1):
            continue
        counts, start = Counter(labels), 0
        alone = all(x or row.cell(column) == "" for x, row in zip(labels, rows, strict=True))
        alone = alone or any(as_number(row.cell(column)) for row in rows[:20])
        while start < len(rows):
            end = start
            while end < len(rows) and labels[end]:
                end += 1
            block = labels[start:end]
            once = [x for x in block if counts[x] == 1]
            if (
                any(map(_ALWAYS_SUMMARY.fullmatch, block))
                or (end == len(rows) and any(map(_SUMMARY_IF_LAST.fullmatch, once[-1:])))
                or any(_is_exact(layout, rows, labels, k) for k in range(start, end)[:20] if once)
                or (end == len(rows) and start and len(once) > (not alone or column > 0))
                or (block and column in layout.wanted)
                or ({*block[:1]} & _TOTALS and _computed(layout, rows, start, [sum], groups=True))
            ):
                for row, label in zip(rows[start:end], block, strict=True):
                    if _ALWAYS_SUMMARY.fullmatch(label) or counts[label] <= len(rows) / 2:
                        yield row, f"is a {str(row.cell(column)).lower()!r}, so it may be a summary"
            start = end + 1
    for k, row in enumerate(rows):
        for column in layout.wanted:
            if formula := _aggregate(row, column):
                yield row, f"sums up its column {layout.title(column)}, by {formula[:40]}"
        # With no label, or one in another language. A design's centre point is a mean by design.
        label = str(row.cells[0])
        odd = 0 not in layout.wanted and k >= len(rows) - 5 and label != rows[k - 1].cells[0]
        odd = odd and not re.search(r"(?i)\d|^..?$|[cz]ent|mid", label)
        apart = k == len(rows) - 1 and row.number > rows[k - 1].number + 1  # below an empty row
        statistics: list[Callable] = [fmean, sum] if apart or not label else [fmean]
        if (odd or apart) and _computed(layout, rows, k, statistics):
            yield row, "holds the mean or the sum of the rows above it, like a summary"


def _is_exact(layout: Layout, rows: list[Row], labels: list[str], k: int) -> bool:
    """Whether row k is, as its label says, the least, the greatest or the count of the others."""
    if labels[k] not in _EXACT or labels.count(labels[k]) > 1:
        return False
    others = [row for row, label in zip(rows, labels, strict=True) if not label]
    for column in layout.wanted:
        values = [x for row in others if (x := _value(row.cell(column))) is not None]
        if len(values) < 2 or _EXACT[labels[k]](values) != _value(rows[k].cell(column)):
            return False
    return True


def _label(cell: object, leading: bool) -> str:
    """The statistic that a cell names. Only a `leading` column's may say more, as "Mean of A"."""
    if not isinstance(cell, str) or not 0 < len(cell) <= 40 or cell[0] in "+-.013468":
        return ""
    text = re.sub(r"\(.*\)|\[.*\]", "", cell).casefold()
    whole = normalise(text) if text[:1].isdigit() and text.endswith("%") else _word(text)
    if _ALWAYS_SUMMARY.fullmatch(whole) or _MAYBE_SUMMARY.fullmatch(whole):
        return whole
    words = re.findall(r"[^\W_]+", text) if leading else []
    return next(
        (
            x
            for x in words[:1] + words[-1:]
            if _ALWAYS_SUMMARY.fullmatch(x) or x in ("total", "sd", "sum")
        ),
        "",
    )


def _computed(
    layout: Layout, rows: list[Row], k: int, statistics: list[Callable], groups: bool = False
) -> bool:
    """Whether row k is, in every column, a statistic of the rows above, or of a group of them."""
    spans = [range(k - n, k) for n in range(2, min(k, 12) + 1) if groups]
    spans += [range(k)] * (k >= 3 and k >= len(rows) - 20)
    for span in spans:
        agree = [False] * len(layout.wanted)
        for i, column in enumerate(layout.wanted):
            own, above = _value(rows[k].cell(column)), [_value(rows[j].cell(column)) for j in span]
            if own is None or None in above or own in above:
                break
            agree[i] = any(abs(f(above) - own) <= 0.002 * abs(own) for f in statistics)
        if all(agree):
            return True
    return False


def _references(formula: str) -> list[tuple[int, int]]:
    """The column, from 0, and the row number of each cell that a formula names in its own sheet."""
    from openpyxl.utils import column_index_from_string

    found = re.findall(r"(?<![\w!.$])\$?([A-Z]{1,2})\$?(\d+)(?![\w(])", formula)
    elsewhere = re.search(r"[!.]\$?[A-Z]+\$?\d", formula)
    return [] if elsewhere else [(column_index_from_string(x) - 1, int(n)) for x, n in found]


def _aggregate(row: Row, column: int) -> str:
    formula = row.info(column).formula
    names = r"\b(SUM|AVERAGE|MEDIAN|STDEV|VAR|GEOMEAN|MIN|MAX|COUNT|SUBTOTAL|AGGREGATE)[\w.]*\("
    if not formula or not re.search(names, formula.upper()):
        return ""
    others = {n for k, n in _references(formula.upper()) if k == column and n != row.number}
    return formula if len(others) > 1 else ""


_EXCLUDE_TITLE = re.compile(
    r"(is|flag)?(mdv|evid|cens(or|ored)?|b[lq]{2}|bloq|belowl?lo[qd]|missing|invalid|bad|"
    r"excl(uded?)?|omit(ted)?|ignored?|reject(ed)?|discard(ed)?|skip(ped)?|masked|deleted)"
    r"(flag|fl)?|isnan?"
)
_INCLUDE_TITLE = re.compile(r"(is)?(included?|used?|valid|keep|ok|good|accepted)(flag|fl)?")
_EXCLUDE_NOTE = re.compile(
    r"missing|invalid|exclude|omit|ignore|reject|discard|b[lq]{2}|bloq|(below)?l?lo[qd]|notdone|"
    r"qcfail(ed)?|(excluded|omitted|ignored|rejected|discarded|donotuse).*"
)
_BOUNDS = {"<", ">", "<=", ">=", "≤", "≥"}
_NO = {"0", "false", "f", "no", "n"}
_YES = {"1", "true", "t", "yes", "y", "x"}
_MISSING_CODES = {
    -99,
    -99.9,
    -99.99,
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -32768,
}
_MISSING_CODES |= {9999, 9999.9, 99999, 999999, -999999, 9.9e37, -9.9e37, 9.91e37}
_MISSING_CODES |= {999, 999.9, 1e20, 1e30, -1e30, 9.96921e36, 9.969209968386869e36}


def _flagged(layout: Layout, rows: list[Row]) -> Reports:
    others = layout.others()
    # Without these two columns, NONMEM takes a row with an amount for a dose.
    titles = {*map(_word, layout.header.cells)}
    doses = not {"mdv", "evid"} & {*others.values()} and ("dv" in titles or {"id", "time"} < titles)
    for column, title in others.items():
        off, on = (
            _EXCLUDE_TITLE.fullmatch(title) or (doses and title == "amt"),
            _INCLUDE_TITLE.fullmatch(title),
        )
        checked = re.fullmatch(r"qc(flags?|status)?|quality|flag(s|ged)?", title)
        remark = checked or re.fullmatch(
            r"status|notes?|comments?|remarks?|qualifier|relation|operator|sign", title
        )
        raised = sum(_word(row.cell(column)) in _YES for row in rows) if remark else 0
        for row in rows if off or on or remark else ():
            cell = row.cell(column)
            no = _word(cell) in _NO or _value(cell) == 0
            said = _word(cell) not in ("", "na", "nan", "none", "null")
            dosed = title != "amt" or not all(_value(row.cell(k)) for k in layout.wanted[-1:])
            if (
                (off and said and not no and dosed)
                or (on and no)
                or (checked and _word(cell) in ("fail", "failed", "bad"))
                or (title in ("flag", "flagged") and _word(cell) in _YES and 2 * raised < len(rows))
                or _EXCLUDE_NOTE.fullmatch(_word(cell))
                or cell in _BOUNDS
            ):
                yield row, f"is flagged by {str(cell)[:40]!r} in the column {layout.title(column)}"
    for column in layout.wanted:
        values = [_value(row.cell(column)) or 0 for row in rows]
        rest = [x for x in values if x not in _MISSING_CODES]
        low, high = min(rest, default=0), max(rest, default=0)
        for row, x in zip(rows, values, strict=True):
            if x in _MISSING_CODES and (x < 3 * low if x < 0 else x > 10 * high):
                yield row, f"has {x:g} in the column {layout.title(column)}, a code for missing"


def _ragged(layout: Layout, rows: list[Row]) -> Reports:
    """A row may leave out notes at its end. It may not leave out or add a number."""
    yield from _uneven_lengths(layout, rows)
    yield from _untitled_numbers(layout, rows)


def _untitled_numbers(layout: Layout, rows: list[Row]) -> Reports:
    """A column with no title may be an index, or notes. A stray number may be a misplaced one."""
    filled = Counter(k for row in rows for k, cell in enumerate(row.cells) if cell != "")
    for column, count in filled.items():
        index = column < min(layout.wanted) and 2 * count > len(rows)
        if layout.header.cell(column) != "" or count == len(rows) or index:
            continue
        for row in rows:
            if as_number(cell := row.cell(column)):
                where = f"column {column + 1}, which has no title and is empty in other rows"
                yield row, f"has {str(cell)[:40]!r} in {where}: is a number split or misplaced?"


def _uneven_lengths(layout: Layout, rows: list[Row]) -> Reports:
    delimiter, n = layout.sheet.delimiter, len(layout.header.cells)
    spaced = delimiter in SPACES
    sizes = Counter(len(x.cells) for x in rows if spaced or len(x.cells) > max(layout.wanted))
    if not delimiter or not sizes:
        return
    commonest = [size for size in sizes if sizes[size] == max(sizes.values())]
    usual, full = min(commonest), min(max(commonest), n)
    numeric = [
        k
        for k in range(min(max(sizes), n, _WIDTH) if len(sizes) > 1 else 0)
        if any(as_number(row.cell(k)) for row in rows)
    ]
    inside = f"is there a {'space' if spaced else repr(delimiter)} inside a number or a note?"
    for row in rows:
        size = len(row.cells)
        counts = f"has {size} cell{'s' * (size != 1)} and the header {n}"
        if size > max(n, usual) or any(row.cells[n:]):
            yield row, f"{counts}: {inside}"
        elif not spaced and size <= max(layout.wanted):
            continue  # A wanted cell is blank, and that is said instead.
        elif usual < size and usual < n and not spaced and any(map(as_number, row.cells[usual:])):
            yield row, f"has {size} cells, and others have {usual}: {inside}"
        elif (spaced and size < n) or (
            size < full
            and any(
                k >= size or (row.cells[k] and not as_number(row.cells[k])) for k in numeric[-1:]
            )
        ):
            yield row, f"{counts}: if one is left out, those after it are in the wrong columns"


def _formula(layout: Layout, rows: list[Row]) -> Reports:
    """A script's formulas hold 0 until they are calculated. So does a formula of blank cells."""
    titled = [k for k, title in layout.others().items() if title]
    for column in layout.wanted:
        formulas = [row for row in rows if row.info(column).formula]
        zeros = [row for row in formulas if row.cell(column) == 0]
        title = layout.title(column)
        if len(zeros) == len(formulas) and not layout.sheet.calculated:
            advice = "have been calculated: recalculate the workbook in a spreadsheet, and save it"
            yield from (
                (x, f"has a formula in {title} that holds 0 and may never {advice}") for x in zeros
            )
        elif len(zeros) == len(rows) > 1:
            message = f"every formula in the column {title} holds 0: were they ever calculated?"
            warnings.warn(message, stacklevel=4)
        for row in formulas:
            formula = row.info(column).formula
            own = [k for k, number in _references(formula) if number == row.number]
            if row.cell(column) == formula:
                continue  # It holds no value at all, and that is said instead.
            if own and ":" not in formula and all(row.cell(k) == "" for k in own):
                yield row, f"has a formula in {title}, {formula[:40]}, that refers to blank cells"
            elif formula == UNREAD and row.cell(column) == 0 and "" in map(row.cell, titled):
                yield row, f"has a formula in {title} that holds 0, beside blank cells"


def _format(layout: Layout, rows: list[Row]) -> Reports:
    for column in layout.wanted:
        held = [row for row in rows if as_number(row.cell(column))]
        units = Counter(row.info(column).unit for row in held)
        usual = max(units, key=lambda unit: (units[unit], not unit), default="")
        for row in held:
            if (unit := row.info(column).unit) != usual:
                own, rest = (f"as {x!r}" if x else "as a plain number" for x in (unit, usual))
                cell = f"{row.cell(column)!r} in {layout.title(column)}"
                yield row, f"has {cell} in a format that shows it {own}, and its column {rest}"


CHECKS: dict[str, Callable[[Layout, list[Row]], Reports]] = {
    "header": _header,
    "comment": _comment,
    "hidden": _hidden,
    "summary": _summary,
    "ragged": _ragged,
    "flagged": _flagged,
    "formula": _formula,
    "format": _format,
}
"""Each check, under the name that `skip` and `keep` know it by, in the order in which they run."""
