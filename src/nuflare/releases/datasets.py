"""Open neutrino data of any kind that nuflare knows."""

import os
import re
from dataclasses import replace
from pathlib import Path

from nuflare.detector.data.dataset import Dataset
from nuflare.detector.data.sample import range_note, seasons_between
from nuflare.errors import InputError, require
from nuflare.files import File, files_under
from nuflare.releases import icetracks, neutrino_tables, npy_samples, three_year, txs2018
from nuflare.releases.download import RELEASES, fetch, fetched_version
from nuflare.releases.seasons import SeasonBuilder, Wanted
from nuflare.tables.angles import AngleHints
from nuflare.tables.event_lists import Reading
from nuflare.tables.times import TimeHints
from nuflare.units.times import TimeRange, mjd_range

_TABLES = re.compile(r"\.(npy|csv|tab|fits)(\.gz|\.xz|\.bz2)?$", re.IGNORECASE)
_MOST_NAMED = 10


def _read_release(path: Path, seasons: Wanted, builder: SeasonBuilder) -> bool:
    """Add the release in a folder or zip to `builder`, and return whether there was one."""
    files = files_under(path)
    readers = [kind for kind in (icetracks, txs2018, three_year, npy_samples) if kind.recognises(files)]
    require(len(readers) < 2, f"{path} holds several releases; give the folder of one")
    if not readers:
        return False
    known: list[File] = readers[0].read_release(path, files, seasons, builder)
    if skipped := [file.name for file in files if _TABLES.search(file.name) and file not in known]:
        names = ", ".join(skipped[:_MOST_NAMED]) + ", …" * (len(skipped) > _MOST_NAMED)
        builder.notes.append(
            f"{len(skipped)} file(s) in {path} are copies, or no part of the release, and were not read: {names}."
        )
    return True


def open_dataset(
    data: object,
    seasons: Wanted = None,
    *,
    keep_duplicates: bool = False,
    uptime: object = None,
    simulation: object = None,
    columns: list[str] | None = None,
    angle_unit: str | None = None,
    time_format: str | None = None,
    time_epoch: str | None = None,
    encoding: str | None = None,
    time_range: TimeRange | None = None,
    progress: bool = False,
) -> Dataset:
    """Open an IceCube release, or a plain table of neutrino events.

    Parameters
    ----------
    data : path, str or table
        A release's folder or zip; "txs2018", "icetracks-dr1" or "icetracks-dr2", downloaded if need be, with
        "@1.0" for another version; or an event table with
        time, RA, Dec and angular error, as a file, an Astropy table or a data frame.
    seasons : str or list of str, optional
        Names and ranges, such as "IC79,IC86_II-VII". All by default.
    keep_duplicates : bool
        Keep repeated rows, and muons that were reconstructed as two tracks.
    uptime : path, table or array_like, optional
        For a table: its good runs, as (start, stop).
    simulation : path or table, optional
        For a table: simulated events, from which the detector's response is built.
    columns : list of str, optional
        For a table: names for all its columns, in order.
    angle_unit : {"deg", "rad"}, optional
        For a table whose angles have no unit.
    time_format, time_epoch : str, optional
        For a table whose times are not MJD: "jd" or a unit, and the moment from which they count.
    encoding : str, optional
        For a text table in a legacy code page.
    time_range : (time, time), optional
        Keep only this part of the data: MJDs, dates or Astropy times.
    progress : bool
        Show the progress of a download.

    Returns
    -------
    Dataset
    """
    builder = SeasonBuilder(keep_duplicates)
    name = "table"
    version = ""
    if isinstance(data, str | os.PathLike):
        name = str(data)
        path = Path(data)
        if not path.exists():
            is_release = name.partition("@")[0] in RELEASES
            require(is_release, f"{name}: no such file or folder. Known releases are {', '.join(RELEASES)}.")
            path = fetch(name, progress=progress)
        if (path.is_dir() or path.suffix.lower() == ".zip") and _read_release(path, seasons, builder):
            for_tables = (uptime, simulation, columns, angle_unit, time_format, time_epoch, encoding)
            require(all(given is None for given in for_tables), f"{path} is a release and takes no table options")
            version = fetched_version(path)
        elif path.is_dir():
            raise InputError(f"{path} holds no release that nuflare knows, such as events/IC40_exp.csv")
    if not builder.seasons:
        require(seasons is None, f"{name} is a single table and has no seasons to choose from")
        angles = AngleHints(angle_unit)
        response = None if simulation is None else neutrino_tables.read_simulation(builder, simulation, angles)
        reading = Reading(columns=columns, hints=TimeHints(time_format, time_epoch), angles=angles, encoding=encoding)
        neutrino_tables.add_table(builder, Path(name).name, data, uptime, response, reading)
    dataset = Dataset(name, tuple(builder.seasons), builder.summary(), builder.inputs, version)
    if time_range is None:
        return dataset
    start, stop = mjd_range(time_range, "time range")
    notes = (*dataset.notes, range_note(start, stop))
    return replace(dataset, seasons=seasons_between(dataset.seasons, start, stop), notes=notes)
