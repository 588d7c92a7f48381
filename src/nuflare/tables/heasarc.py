"""What HEASARC puts around its text tables: a title, a footer, or the header of a TDAT dump."""

import re

from nuflare.errors import require
from nuflare.tables.table import Table

FRAME_LINE = re.compile(
    r'"?(Number of (rows|columns):|Batch(Start|End)\b|Results from heasarc_|Coordinate system:|Search of table |<END>)'
)
_TABLE_NAME = re.compile(rb"heasarc_(\w+)")
_ROW_COUNT = re.compile(rb"Number of rows:\s*(\d+)")
_FRAME_BYTES = 2000  # the title and the footer lie within this many bytes of the file's ends
_TDAT_UNIT = re.compile(r"^field\[(\w+)\]\s*=\s*[^\s_]+_(\S+)", re.MULTILINE)


def without_tdat_header(content: bytes, source: str) -> bytes:
    """Turn a TDAT dump into an ordinary table whose rows keep their line numbers, and leave any other text as it is."""
    if not content[:_FRAME_BYTES].lstrip().upper().startswith(b"<HEADER>"):
        return content
    header, found, rows = content.decode().partition("<DATA>")
    order = re.search(r"^line\[1\]\s*=(.*)", header, re.MULTILINE)
    require(found and order, f"{source} starts like HEASARC's TDAT, but lacks its <DATA> or its line[1]")
    assert order
    units = dict(_TDAT_UNIT.findall(header))
    headers = [f"{name} [{units[name]}]" if name in units else name for name in order[1].split()]
    return ("\n" * header.count("\n") + "|".join([*headers, ""]) + rows).encode()


def read_frame(content: bytes, table: Table) -> None:
    """Keep the catalogue's name where FITS has it, and note a footer that counts other rows than there are."""
    if name := _TABLE_NAME.search(content[:_FRAME_BYTES]):
        table.meta.cards["EXTNAME"] = name[1].decode().upper()
    if (count := _ROW_COUNT.search(content[-_FRAME_BYTES:])) and int(count[1]) != len(table):
        table.notes.append(f"{table.source} has {len(table):,} rows, although its footer counts {int(count[1]):,}.")
