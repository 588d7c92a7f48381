"""The one way in for tables. A file's format is told by its content, not by its name."""

import csv
import importlib
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from nuflare import errors
from nuflare.errors import InputError, check_limit, require
from nuflare.files import HEAD_BYTES, File, as_file, zip_members
from nuflare.tables.fits import read_fits
from nuflare.tables.header import Header
from nuflare.tables.table import Table
from nuflare.tables.text import as_utf8, read_text


def read_table(
    given: object,
    parts: tuple[str, ...] = ("EVENTS",),
    columns: list[str] | None = None,
    encoding: str | None = None,
    allow_short_rows: bool = False,
) -> Table:
    """Read a table from a path, an Astropy table, a data frame, a dict or a structured array.

    If a file has several tables, the one named in `parts` is read, or else the first. `columns` renames all columns.
    """
    file = as_file(given)
    table = _read_file(file, parts, encoding) if file else from_object(given, "the table")
    check_limit(f"{table.source}: rows", len(table), errors.MAX_ROWS)
    if table.short_rows and not allow_short_rows:
        table.refuse_short_row(min(table.short_rows))
    if columns:
        count = len(table.columns)
        require(len(columns) == count, f"{table.source} has {count} columns, but {len(columns)} names were given")
        table.headers = columns
    return table


def is_table(given: object) -> bool:
    if type(given) in (np.ndarray, list, tuple):  # the usual answer, and far quicker than the general one
        return type(given) is np.ndarray and bool(given.dtype.names)
    named = getattr(getattr(given, "dtype", None), "names", None)
    return isinstance(given, str | os.PathLike | File | Mapping) or hasattr(given, "columns") or bool(named)


def from_object(given: Any, source: str) -> Table:
    if isinstance(given, np.ndarray) and not given.dtype.names:
        require(given.ndim in (1, 2), f"{source} has {given.ndim} dimensions; a table has one or two")
        plain = list(given.T) if given.ndim == 2 else [given]
        return Table(source, [""] * len(plain), plain)
    require(is_table(given), f"{source} must be a path, a table or a data frame, not {type(given).__name__}")
    keys = given.dtype.names if isinstance(given, np.ndarray) else getattr(given, "columns", given)
    cards = {str(key).upper(): value for key, value in getattr(given, "meta", {}).items()}
    table = Table(source, [], [], [], Header(source, cards))
    for key in keys:
        column = given[key]
        parts = {"ra": column.icrs.ra, "dec": column.icrs.dec} if hasattr(column, "icrs") else {str(key): column}
        for header, part in parts.items():
            table.headers.append(header)
            table.units.append(str(getattr(part, "unit", None) or ""))
            table.columns.append(_as_column(part))
    require(len({len(column) for column in table.columns}) <= 1, f"{source}: the columns differ in length")
    return table


def _as_column(column: Any) -> Any:
    if hasattr(column, "jd1") or np.ma.isMaskedArray(column):  # Astropy times stay as they are
        return column
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.dt.tz_convert(None)
    return np.atleast_1d(np.asarray(column))


def _read_file(file: File, parts: tuple[str, ...], encoding: str | None) -> Table:
    head = file.head()
    is_xml = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    content = file.read(lines_expected=not is_xml and not head.startswith(tuple(_BINARY)))
    source = str(file)
    require(content and not content.isspace(), f"{source} is empty")
    if content.startswith(b"PK\x03\x04") and file.member is None:
        members = zip_members(file.path)
        if not any(str(member.member).startswith("xl/") for member in members):
            require(len(members) == 1, f"{source} holds {len(members)} files, where one table was expected")
            return _read_file(members[0], parts, encoding)
    for magic, (kind, reader) in _BINARY.items():
        if content.startswith(magic):
            return _guarded(kind, reader, content, source, parts)
    require(not content.startswith(b"\x80"), f"{source} looks like a pickle, which nuflare never opens")
    require(not content.startswith(b"\xd0\xcf\x11"), f"{source} is an old Excel file; save it as xlsx or CSV")
    start, _ = as_utf8(head if head.isascii() else content, source, encoding)  # a cut may split a character
    if b"<VOTABLE" in start[:HEAD_BYTES]:
        return _guarded("VOTable", _read_votable, content, source, parts)
    if start.lstrip().startswith(b"# %ECSV"):
        return _guarded("ECSV", _read_ecsv, as_utf8(content, source, encoding)[0], source, parts)
    return read_text(content, source, encoding)


_Reader = Callable[[bytes, str, tuple[str, ...]], Table]


def _guarded(kind: str, reader: _Reader, content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(content, source, parts)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{source} is not a readable {kind} file; it may be truncated ({error})") from None


def _extra(module: str, source: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{source} needs {module.split('.')[0]}: install nuflare with its 'tables' extra") from None


def _choose(names: list[str], parts: tuple[str, ...], source: str) -> int:
    require(names, f"{source} holds no table")
    return next((index for index, name in enumerate(names) if name.upper().split("/")[-1] in parts), 0)


def npy_header(content: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and the dtype of a NumPy file, from its first bytes."""
    stream = io.BytesIO(content)
    first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return shape, dtype


def _read_npy(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    shape, dtype = npy_header(content)
    require(not dtype.hasobject, f"{source} holds pickled Python objects, which nuflare never opens")
    check_limit(f"{source}: rows", max(shape, default=0), errors.MAX_ROWS)
    require(np.prod(shape, dtype=float) * dtype.itemsize <= len(content), f"{source} is truncated")
    table = from_object(np.load(io.BytesIO(content), allow_pickle=False), source)
    table.kind = "npy"
    return table


def _read_votable(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    from astropy.io import votable

    require(b"href" not in b"".join(p[:300] for p in content.split(b"<STREAM")[1:]), f"{source} points to remote data")
    return from_object(votable.parse_single_table(io.BytesIO(content)).to_table(use_names_over_ids=True), source)


def _read_ecsv(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    from astropy.table import Table as AstropyTable

    return from_object(AstropyTable.read(content.decode().splitlines(), format="ascii.ecsv"), source)


def _read_parquet(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    stored = _extra("pyarrow.parquet", source).ParquetFile(io.BytesIO(content))
    check_limit(f"{source}: rows", stored.metadata.num_rows, errors.MAX_ROWS)
    unpacked = sum(stored.metadata.row_group(group).total_byte_size for group in range(stored.num_row_groups))
    check_limit(f"{source}: unpacked bytes", unpacked, errors.MAX_UNPACKED_BYTES)
    if b"table_meta_yaml" in (stored.schema_arrow.metadata or {}):  # Astropy's units and times
        from astropy.table import Table as AstropyTable

        return from_object(AstropyTable.read(io.BytesIO(content), format="parquet"), source)
    arrow = stored.read()
    return from_object({name: arrow[name].to_numpy() for name in arrow.column_names}, source)


def _read_hdf5(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    h5py = _extra("h5py", source)
    found = {}
    with h5py.File(io.BytesIO(content), "r") as stored:
        stored.visititems(lambda name, node: found.update({name: node}) if isinstance(node, h5py.Dataset) else None)
        found = {name: node for name, node in found.items() if node.shape and "__table_column_meta__" not in name}
        check_limit(f"{source}: unpacked bytes", sum(node.nbytes for node in found.values()), errors.MAX_UNPACKED_BYTES)
        require(not any("block0_values" in name for name in found), f"{source} is a pandas store; save it as Parquet")
        if tables := [name for name, node in found.items() if node.dtype.names]:
            from astropy.io.misc.hdf5 import read_table_hdf5

            return from_object(read_table_hdf5(stored, tables[_choose(tables, parts, source)]), source)
        # One dataset per column.
        groups = sorted({name.rpartition("/")[0] for name in found})
        group = groups[_choose(groups, parts, source)]
        nodes = {name.rpartition("/")[2]: node for name, node in found.items() if name.rpartition("/")[0] == group}
        table = from_object({name: node[()] for name, node in nodes.items()}, source)
        table.units = [str(node.attrs.get("unit", node.attrs.get("units", ""))) for node in nodes.values()]
        return table


def _read_xlsx(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    check_limit(f"{source}: unpacked bytes", unpacked, errors.MAX_UNPACKED_BYTES)
    book = _extra("openpyxl", source).load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    # As text, a sheet's titles and blank rows get the same treatment as any other table's.
    chosen = sheets[_choose([sheet.title for sheet in sheets], parts, source)]
    text = io.StringIO()
    rows = list(chosen.iter_rows(values_only=True))
    width = max(map(len, rows), default=0)
    csv.writer(text, delimiter="\t").writerows([*row, *[None] * (width - len(row))] for row in rows)
    table = read_text(text.getvalue().encode(), source)
    if len(sheets) > 1:
        table.notes.append(f"{source} has {len(sheets)} sheets; only {chosen.title!r} was read.")
    return table


_BINARY: dict[bytes, tuple[str, _Reader]] = {
    b"SIMPLE  =": ("FITS", read_fits),
    b"\x93NUMPY": ("NumPy", _read_npy),
    b"PAR1": ("Parquet", _read_parquet),
    b"\x89HDF": ("HDF5", _read_hdf5),
    b"PK\x03\x04": ("xlsx", _read_xlsx),
}
