"""Find the delimiter, header and first row of a text table from its first lines."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from nuflare.tables import heasarc, names
from nuflare.tables.table import parse_number
from nuflare.units.names import UNITS, standard_unit, tidy

COMMENT_MARKS = ("#", "%", "//", "!", "```")
# A spreadsheet's error is a cell, though it starts like a comment.
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|NV|VALUE!|WERT!|REF!|NUM!|NAME\?|NULL!|#{2,}[,;\t])"
_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference; a space stands for any white space
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_MONTH = re.compile(rf"(\w+,? )?(\d\d?[ .-]*{_MONTH}|{_MONTH} ?\d\d?)[ ,-]+\d{{4}}([ ,T]+\d\d?:.*)?")
_DATE_OR_ANGLE = re.compile(
    r"[+-]?\d+([-/.:hd°]\s?\d+){2}.*|[+-]?\d+(h\s?\d+m|[d°]\s?\d+[m'′]|:\d\d).*|[+-]?\d\d? \d\d \d\d\S*"
)


class TextLayout(NamedTuple):
    delimiter: str
    headers: list[str]
    units: list[str]
    first_line: int  # of data, from 0


def split_line(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, or none if it is blank, a comment or HEASARC's footer."""
    line = line.strip("\r\n \ufeff\x1a")
    if line.lstrip('"\t').startswith(COMMENT_MARKS) and not re.match(f'"?{SPREADSHEET_ERROR}.*\\d', line):
        return []
    if heasarc.FRAME_LINE.match(line):
        return []
    if delimiter == " ":
        line = line.partition(" #")[0]
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    elif '"' in line:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    else:
        cells = [cell.strip() for cell in line.split(delimiter)]
    return cells if any(cells) else []


def is_written_date(text: str) -> bool:
    return bool(_NAMED_MONTH.fullmatch(tidy(text)))


def is_value(cell: str) -> bool:
    is_number = parse_number(cell, ".") is not None or parse_number(cell, ",") is not None
    is_written = is_written_date(cell) or bool(_DATE_OR_ANGLE.fullmatch(tidy(cell)))
    return is_number or is_written or cell.lower() in ("nan", "inf")


def _header_cells(line: str, delimiter: str) -> list[str]:
    cells: list[str] = []
    for cell in split_line(line.strip().lstrip("#%!/") if line.strip().startswith(COMMENT_MARKS) else line, delimiter):
        if delimiter == " " and cells and cell[:1] in "[(":
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_surely_header(cells: list[str]) -> bool:
    """Return whether so many cells are known names that no title or row of data would have them."""
    return sum(map(names.is_known, cells)) >= 3


def _layout_with(lines: list[str], delimiter: str) -> tuple[tuple[float, ...], TextLayout]:
    """Return a score for how well this delimiter fits the lines, and the layout that it gives."""
    rows = [split_line(line, delimiter) for line in lines]
    values = [sum(map(is_value, row)) for row in rows]
    if len(rows) > 1 and len(rows[0]) < len(rows[1]) and _is_surely_header(rows[1]):
        values[0] = 0  # The Transient Name Server puts the date of its export above the header.
    widths = Counter(len(row) for row, count in zip(rows, values, strict=True) if count)
    width, agreeing = widths.most_common(1)[0] if widths else (0, 0)
    # A title may hold a number too, so the table starts at the first row that has as many as is usual.
    usual = Counter(filter(None, values)).most_common(1)[0][0] if widths else 1
    first = next((n for n, row in enumerate(rows) if values[n] >= usual and len(row) == width), len(rows))

    headers = list[str]()
    units = list[str]()
    start = first
    for number in reversed(range(first)):
        cells = _header_cells(lines[number], delimiter)
        fits = filled(cells) <= width <= len(cells) or (not widths and len(cells) > 0)
        known = sum(map(names.is_known, cells))
        # Rows that drop their empty last cells may be the majority.
        heads_short_rows = delimiter != " " and _is_surely_header(rows[number]) and 1 < width < filled(cells)
        is_ruler = all(re.fullmatch(r"[-=:+]*", cell) for cell in cells)
        if not (fits or heads_short_rows) or any(map(is_value, cells)) or is_ruler:
            continue
        is_unit_row = all(standard_unit(c) in UNITS.values() or not names.plain(c) for c in cells)
        if is_unit_row and not units and known < filled(cells):
            units = cells
            start = number + 1
        elif known or (rows[number] and not headers and not any(rows[number + 1 : first - bool(units)])):
            headers = cells
            start = start if units else number + 1
            if known and (rows[number] or max(map(len, cells)) > 1):  # single letters are in any comment
                break
    if not headers:
        # Broken rows at the top belong to the data, so that they are reported and not skipped as a title.
        units = []
        start = next((n for n, row in enumerate(rows[:first]) if row and is_value(row[0])), first)
    width = max(width, filled(headers)) if width else len(headers)
    headers = (headers + [""] * width)[:width]
    units = (units + [""] * width)[:width]
    consistent = agreeing / max(widths.total(), 1)
    # Text above the table that is no header of it speaks against this delimiter.
    header_score = sum(map(names.is_known, headers)) + any(headers) - (not any(headers) and any(rows[:first]))
    value_share = 1 if any(headers) else round(usual / max(width, 1), 1)
    score = (bool(widths), header_score, consistent > 0.6, value_share, width > 1)
    return score, TextLayout(delimiter, headers, units, start)


def find_layout(lines: list[str]) -> TextLayout:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0].strip("\r\n"))):
        return _layout_with(["", *lines[1:]], declared[1])[1]
    present = [mark for mark in _DELIMITERS if mark in ", " or any(mark in line for line in lines)]
    return max((_layout_with(lines, delimiter) for delimiter in present), key=lambda tried: tried[0])[1]
