"""IceCube's 2018 release of the events within 3 degrees of TXS 0506+056."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import Cone, Source, separation
from nuflare.detector.signal.builtin import ModelSmearing, builtin_response
from nuflare.detector.signal.response import EffectiveArea, Response, Smearing, spread_over_bins
from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.releases.irfs import read_columns
from nuflare.releases.seasons import SeasonBuilder, Wanted, checked_events, choose_seasons
from nuflare.tables.formats import read_table
from nuflare.tables.times import Times
from nuflare.tables.uptime import Uptime
from nuflare.units.dates import MJD_ZERO
from nuflare.units.times import MJD

_TXS = Source.from_name("TXS 0506+056")
CONE = Cone(_TXS.ra, _TXS.dec, 3.0)
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_DATE = rf"(\d{{4}})\s+({'|'.join(_MONTHS)})\w*\s+(\d\d?)"
_RECO_EDGES = np.linspace(-0.4, 4.0, 23) + 3  # the table's columns, from log10 TeV to log10 GeV


def recognises(files: Sequence[File]) -> bool:
    return any(re.match(r"list_of_samples\.txt|events_IC\w+\.txt", file.name) for file in files)


def _samples(file: File) -> dict[str, tuple[float, float]]:
    """Return each sample's first and last day, as MJDs."""

    def mjd(year: str, month: str, day: str) -> float:
        return float((datetime.datetime(int(year), _MONTHS.index(month) + 1, int(day)) - MJD_ZERO).days)

    rows = re.findall(rf"^(IC\w+)\s+{_DATE}\s+{_DATE}", file.read().decode(errors="replace"), re.MULTILINE)
    require(rows, f"{file} lists no samples")
    try:
        return {row[0]: (mjd(*row[1:4]), mjd(*row[4:])) for row in rows}
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None


def _energy_table(file: File) -> Smearing:
    rows = []
    for number, line in enumerate(file.read().decode(errors="replace").splitlines(), 1):
        if cells := re.sub("[,:]", " ", line.partition("#")[0]).split():
            try:
                rows.append(np.array(cells, float).reshape(len(_RECO_EDGES) + 1))
            except ValueError:
                raise InputError(f"{file}, line {number}: expected two energies and 22 fractions") from None
    require(rows and rows[-1][1] >= 4, f"{file} is truncated")
    table = np.array(rows)
    true_bin, reco_bin = np.indices(table[:, 2:].shape).reshape(2, -1)
    shares = table[:, 2:] / np.maximum(table[:, 2:].sum(axis=1, keepdims=True), 1e-300)
    migration = spread_over_bins(_RECO_EDGES[reco_bin], _RECO_EDGES[reco_bin + 1], shares.ravel(), true_bin, len(table))
    return ModelSmearing(np.append(table[:, 0], table[-1, 1]) + 3, migration)


def read_release(root: object, files: Sequence[File], wanted: Wanted, builder: SeasonBuilder) -> list[File]:
    """Add the wanted seasons to `builder`, and return the files that belong to the release."""

    def locate(name: str) -> File:
        file = next((file for file in files if re.fullmatch(re.escape(name) + r"(\.gz|\.xz|\.bz2)?", file.name)), None)
        if file is None:
            raise InputError(f"{root} lacks {name}")
        builder.inputs[str(file)] = file.checksum()
        return file

    smearing = builtin_response().smearing
    # The energy table has gone by several names, so it is also known by its first line.
    texts = (file for file in files if ".txt" in file.name)
    tables = [file for file in texts if re.search("fig.?s4", file.name.lower()) or b"row of Fig. S4" in file.head()]
    if tables:
        smearing = _energy_table(tables[0])
        builder.inputs[str(tables[0])] = tables[0].checksum()
    else:
        builder.notes.append(f"{root} lacks Fig_S4_tabulated.txt, so the built-in model's energy response was used.")

    sample_file = locate("list_of_samples.txt")
    samples = _samples(sample_file)
    unlisted = {match[1] for file in files if (match := re.match(r"events_(IC\w+)\.txt", file.name))} - set(samples)
    require(not unlisted, f"{sample_file} does not list {', '.join(sorted(unlisted))}: it is truncated")
    for name in choose_seasons(list(samples), wanted):
        event_file = locate(f"events_{name}.txt")
        area_file = locate(f"Aeff_{name}.txt")
        table = read_table(event_file)
        require(len(table.columns) == 5, f"{event_file} has {len(table.columns)} columns, where this release has 5")
        events = Events(*checked_events(table, (0, 1, 2, 4, 3)))
        farthest = separation(events.ra, events.dec, CONE.ra, CONE.dec).max()
        require(farthest < CONE.radius + 0.1, f"{event_file} has an event {farthest:.1f} degrees from TXS 0506+056")
        rows = read_columns(area_file, 3, "this release's effective area")
        require(rows[-1, 1] >= 8 and (np.diff(rows[:, 0]) > 0).all(), f"{area_file} is truncated or out of order")
        area = EffectiveArea(np.append(rows[:, 0], rows[-1, 1]), np.array([-90.0, 90.0]), 1e4 * rows[:, 2:])
        # The list gives whole days, and a sample may still run on its last.
        start, stop = samples[name]
        stop += events.time[-1] > stop
        uptime = Uptime(Times(np.array([[start, stop]]), MJD))
        builder.add(name, events, uptime, Response(area, smearing), (event_file, sample_file), CONE)
    builder.notes.append("The 2018 release has no uptime: each sample is taken as live throughout.")
    return [file for file in files if ".txt" in file.name]
