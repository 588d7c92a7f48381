"""Open a source list: settle which of its rows are sources, and read their positions and names."""

import numpy as np

from nuflare.errors import require
from nuflare.tables.angles import AngleHints, SkyPositions, is_sexagesimal, read_positions
from nuflare.tables.formats import read_table
from nuflare.tables.layout import is_value
from nuflare.tables.lists.makers import is_flarestacks
from nuflare.tables.lists.source_list import ListChoices, SourceList

_ROWS_TO_COMPARE = 200  # whole rows that tell whether a column holds numbers or words
# BAT comes first: nearly every burst has its position, whose few arcminutes are nothing to a neutrino telescope.
_SWIFT_INSTRUMENTS = ("bat", "xrt", "uvot")


def open_list(given: object, listing: ListChoices) -> tuple[SourceList, SkyPositions]:
    """Return the list with one row for each source, and their positions."""
    table = read_table(given, ("SOURCES",), listing.columns, listing.encoding, allow_short_rows=True)
    require(len(table), f"{table.source} lists no sources")
    sources = SourceList(table, listing)
    if table.short_rows:
        _check_short_rows(sources)
    _leave_out_sub_bursts(sources)
    # A spreadsheet may end in a row of sums, whose numbers pass for a position.
    if len(table) > 1 and table.is_text(0) and table.texts(0)[-1].lower().rstrip(":") in ("total", "totals", "sum"):
        sources.note("its last row holds totals, and was left out.")
        sources.kept[-1] = False
    return sources, _read_positions(sources)


def _check_short_rows(sources: SourceList) -> None:
    """Accept rows that drop their empty last cells, as Swift's do, but not rows whose cells have slipped."""
    table = sources.table
    whole = np.ones(len(table), bool)
    whole[list(table.short_rows)] = False
    for column in {cells - 1 for cells in table.short_rows.values()}:
        texts = table.texts(column)
        filled = sources.filled(column)
        usual = {is_value(texts[row]) for row in np.flatnonzero(whole & filled)[:_ROWS_TO_COMPARE]}
        for row, cells in table.short_rows.items():
            # A word where the column has only numbers belongs to a later column.
            if cells - 1 == column and filled[row] and usual == {True} and not is_value(texts[row].lstrip("~")):
                table.refuse_short_row(row)
    first = table.locate(min(table.short_rows))
    sources.note(f"{len(table.short_rows):,} row(s) end early, from {first} on. Their last cells were taken as empty.")


def _leave_out_sub_bursts(sources: SourceList) -> None:
    """Keep one row of each radio burst. CHIME/FRB repeats a burst, with its whole fluence, for each of its peaks."""
    if (column := sources.named("subnum", "nsb")) is None:
        return
    is_later = sources.values(column) > 0
    if (name := sources.table.find("name")) is not None:
        labels = np.array(sources.table.texts(name))
        is_later &= np.isin(labels, labels[~is_later])
    if is_later.any() and not is_later.all():
        count = is_later.sum()
        sources.note(f"{count:,} later sub-bursts, by {sources.use(column)}, were left out: a burst counts once.")
        sources.kept &= ~is_later


def _read_positions(sources: SourceList) -> SkyPositions:
    """Return the positions in degrees, from RA and Dec or a Swift instrument. Leave out sources that have none."""
    table = sources.table
    unit = sources.listing.angle_unit
    swift_columns = ((sources.named(f"{name}ra"), sources.named(f"{name}dec")) for name in _SWIFT_INSTRUMENTS)
    pairs = [(ra, dec) for ra, dec in swift_columns if ra is not None and dec is not None]
    if pairs and not table.find_any("ra"):
        unit = unit or "deg"
    else:
        pairs = [(table.need("ra"), table.need("dec"))]
    if unit is None and table.kind == "npy" and is_flarestacks(sources) and not table.unit(pairs[0][0]):
        sources.note("angles were read as radians, as in flarestack's lists.")
        unit = "rad"

    ra, dec = sources.full(0.0), sources.full(0.0)
    lacking = sources.kept.copy()
    origins = []
    for ra_column, dec_column in pairs:
        if (rows := lacking & sources.filled(ra_column) & sources.filled(dec_column)).any():
            # Columns are chosen by their number from 1.
            hints = AngleHints(unit, str(ra_column + 1), str(dec_column + 1))
            ra[rows], dec[rows], read_in = read_positions(table.take(rows), hints)
            written_in = _unit_in_words(sources, ra_column, read_in)
            origins.append(f"{sources.use(ra_column, dec_column)} ({written_in})")
            lacking &= ~rows
    sources.leave_out(lacking, "a position")
    sources.readings.append(f"positions from {', or else '.join(origins)}")
    return SkyPositions(ra, dec, read_in)


def _unit_in_words(sources: SourceList, ra_column: int, usual_unit: str) -> str:
    unit = sources.table.unit(ra_column)
    if is_sexagesimal(sources.table, ra_column):
        in_degrees = unit in ("deg", "dms") or bool(set("d°º") & set(sources.first_text(ra_column)))
        return "sexagesimal" if in_degrees else "sexagesimal, RA in hours"
    return "RA in hours" if unit == "h" else unit or usual_unit


def source_names(sources: SourceList) -> list[str]:
    """Return each row's name, which is empty where the list has none."""
    table = sources.table
    column = table.find("name")
    if column is None:
        return [""] * len(table)
    sources.use(column)
    labels = [" ".join(name.split()) for name in table.texts(column)]
    if table.guessed_encoding and not "".join(labels).isascii():
        table.notes.append(f"{table.source} is not UTF-8. Names were read as Windows-1252; --encoding chooses another.")
    return labels if table.is_text(column) else [label.removesuffix(".0") for label in labels]
