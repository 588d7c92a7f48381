"""Each source's position, from RA and Dec or from the first of Swift's instruments that has one."""

from nuflare.tables.angles import AngleHints, SkyPositions, is_sexagesimal, read_positions
from nuflare.tables.lists.makers import is_flarestacks
from nuflare.tables.lists.source_list import SourceList

# BAT comes first: nearly every burst has its position, whose few arcminutes are nothing to a neutrino telescope.
_SWIFT_INSTRUMENTS = ("bat", "xrt", "uvot")


def _swift_columns(sources: SourceList) -> list[tuple[int, int]]:
    pairs = ((sources.named(f"{name}ra"), sources.named(f"{name}dec")) for name in _SWIFT_INSTRUMENTS)
    return [(ra, dec) for ra, dec in pairs if ra is not None and dec is not None]


def read_source_positions(sources: SourceList) -> SkyPositions:
    """Return the positions in degrees, and leave out the sources that have none."""
    table = sources.table
    unit = sources.listing.angle_unit
    if not table.find_any("ra") and (pairs := _swift_columns(sources)):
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
