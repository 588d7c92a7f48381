"""IceCube's all-sky release of 2010–2012, which has no uptime and no energy response."""

import re
from collections.abc import Sequence

import numpy as np

from nuflare.detector.signal.builtin import SMALLEST_ERROR, builtin_response
from nuflare.detector.signal.response import Response
from nuflare.errors import require
from nuflare.files import File
from nuflare.releases.icetracks import read_events
from nuflare.releases.irfs import gridded_area, read_columns
from nuflare.releases.seasons import SeasonBuilder, Wanted, choose_seasons

_NAME = re.compile(r"(IC\d\d-20\d\d)-(events|TabulatedAeff)\.txt(?:\.(?:gz|xz|bz2))?")


def recognises(files: Sequence[File]) -> bool:
    return any(_NAME.fullmatch(file.name) for file in files)


def read_release(root: object, files: Sequence[File], wanted: Wanted, builder: SeasonBuilder) -> list[File]:
    """Add the wanted seasons to `builder`, and return the files that belong to the release."""
    found = {match.groups(): file for file in files if (match := _NAME.fullmatch(file.name))}
    for season in choose_seasons(sorted({season for season, _ in found}), wanted):
        for kind in ("events", "TabulatedAeff"):
            require((season, kind) in found, f"{root} lacks {season}-{kind}.txt")
        event_file = found[season, "events"]
        area_file = found[season, "TabulatedAeff"]
        events = read_events(event_file, builder)
        rows = read_columns(area_file, 5, "an effective area")
        energies, cos_zeniths, square_metres = rows[:, :2], rows[:, 2:4], rows[:, 4]
        require((energies > 0).all() and (np.abs(cos_zeniths) <= 1).all(), f"{area_file} has impossible bin edges")
        # At the South Pole, sin(Dec) is -cos(zenith).
        bins = np.column_stack([np.log10(energies), np.degrees(np.arcsin(-cos_zeniths[:, ::-1]))])
        builder.inputs[str(area_file)] = area_file.checksum()
        response = Response(gridded_area(bins, 1e4 * square_metres, area_file), builtin_response().smearing)
        events = events._replace(ang_err=np.maximum(events.ang_err, SMALLEST_ERROR))
        builder.add(season, events, None, response, (event_file, None))
    builder.notes.append(
        "The 2010–2012 release has no energy response, so the built-in model's is assumed; it suits the northern sky "
        f"best. Angular errors were raised to at least {SMALLEST_ERROR} degrees, as in later releases."
    )
    return list(found.values())
