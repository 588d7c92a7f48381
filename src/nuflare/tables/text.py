"""Text tables as people save them: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from nuflare import errors
from nuflare.errors import InputError, check_limit, require
from nuflare.tables import heasarc
from nuflare.tables.layout import SPREADSHEET_ERROR, TextLayout, filled, find_layout, is_written_date, split_line
from nuflare.tables.table import Table, parse_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SAMPLE_LINES = 60
_UNKNOWN = "neither text nor a table format that nuflare reads"
_QUOTED_ROW = re.compile(r'"[^"]*\d[ \t;,]+[-+\d][^"]*"\s*')
_RULER = re.compile(r"[-=:+|;,\s]+")


def as_utf8(content: bytes, source: str, encoding: str | None = None) -> tuple[bytes, bool]:
    """Return the text in UTF-8, and whether its encoding was a guess."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 5:
        even, odd = content[:200:2].count(0), content[1:200:2].count(0)
        require(max(even, odd) > 4 * min(even, odd), f"{source} is {_UNKNOWN}")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is None and b"\0" in content:  # padding of fixed-width text
        require(not re.search(rb"[\x01-\x08]", content[:4096]), f"{source} is {_UNKNOWN}")
        content = content.replace(b"\0", b"")
    if encoding is None and content.isascii():
        return content, False
    try:
        return content.decode(encoding or "utf-8").encode(), False
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        require(encoding is None, f"{source} is not valid {encoding} text: {error}")
    return content.decode("cp1252", errors="replace").encode(), True


def _lines(content: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")


def _sample(content: bytes) -> list[str]:
    sample = []
    rows = 0
    for line in _lines(content):
        sample.append(line[:100_000])
        rows += bool(split_line(line[:100], " "))
        if rows == _SAMPLE_LINES:
            break
    return sample


def _rows(content: bytes, layout: TextLayout) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row of data."""
    lines = enumerate(islice(_lines(content), layout.first_line, None), layout.first_line + 1)
    for number, line in lines:
        if layout.delimiter != " " and line.count('"') % 2 and re.search(rf'(^|[{layout.delimiter}])"[^"]*$', line):
            for _, more in lines:  # a quoted cell runs on
                line += more
                if '"' in more:
                    break
        cells = split_line(line, layout.delimiter)
        if cells and cells != layout.headers and not _RULER.fullmatch(line):
            yield number, cells


def _decimal_mark(columns: list[list[str]], delimiter: str) -> str:
    comma = point = undecided = 0
    for cell in (cell for column in columns for cell in column[:2000]):
        as_point = parse_number(cell, ".") is not None
        as_comma = parse_number(cell, ",") is not None
        comma += as_comma and not as_point
        point += as_point and not as_comma
        undecided += as_point and as_comma and "," in cell
    if comma or point or not undecided:
        return "," if comma > point else "."
    return "," if delimiter == ";" else ""


def read_text(content: bytes, source: str, encoding: str | None = None) -> Table:
    content, guessed = as_utf8(content, source, encoding)
    check_limit(f"{source}: rows", content.count(b"\n"), errors.MAX_ROWS)
    try:
        table = _parse(heasarc.without_tdat_header(content, source), source)
    except csv.Error as error:
        raise InputError(f"{source} is not a readable table: {error}") from None
    table.guessed_encoding = guessed
    heasarc.read_frame(content, table)
    return table


def _parse(content: bytes, source: str) -> Table:
    sample = _sample(content)
    quoted = [line for line in sample if _QUOTED_ROW.fullmatch(line) and not is_written_date(line.strip().strip('"'))]
    if len(quoted) > len(sample) / 2:
        content = content.replace(b'"', b"")  # Dataverse quotes whole rows
        sample = _sample(content)
    layout = find_layout(sample)
    width = len(layout.headers)
    require(width, f"{source} holds no table: it has no header and no row with a number")
    table = Table(source, layout.headers, [], layout.units)
    table.locate = lambda row: f"line {next(islice(_rows(content, layout), row, None))[0]}"
    if layout.delimiter == "," and width == 2 and not any(layout.headers):
        pairs = all(re.fullmatch(r"\d+,\d+\s*", line) for line in sample[layout.first_line :] if line.strip())
        require(not pairs, f"{source}: its commas may separate two columns or mark decimals; add a header line")
    # Plain numbers are read at once, and anything else cell by cell.
    with suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
        delimiter = None if layout.delimiter == " " else layout.delimiter
        numbers = np.loadtxt(_lines(content), delimiter=delimiter, skiprows=layout.first_line, ndmin=2)
        if numbers.shape[1] == width and not re.search(SPREADSHEET_ERROR.encode(), content):
            table.columns = list(numbers.T)
            return table

    columns: list[list[str]] = [[] for _ in range(width)]
    # Between spaces, or without a header, nothing tells which cell a short row lacks.
    may_end_early = layout.delimiter != " " and any(layout.headers)
    for number, cells in _rows(content, layout):
        is_short = len(cells) < (filled(layout.headers) or width)
        if filled(cells) > width or (is_short and not may_end_early):
            raise InputError(f"{source}, line {number}: {len(cells)} values where the table has {width} columns")
        if is_short:
            table.short_rows[len(columns[0])] = len(cells)
        for column, cell in zip(columns, [*cells, *[""] * (width - len(cells))], strict=False):
            column.append(cell)
    last_row = len(columns[0]) - 1
    if list(table.short_rows) == [last_row] and not content.endswith((b"\n", b"\r")):
        table.refuse_short_row(last_row)  # The file was cut off, perhaps within a number.
    table.columns = [np.array(column, object) for column in columns]
    table.decimal = _decimal_mark(columns, layout.delimiter)
    return table
