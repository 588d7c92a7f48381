"""Open neutrino data of any kind that nuflare knows."""

import os
from pathlib import Path
from typing import Any

from nuflare.detector.dataset import Dataset
from nuflare.errors import InputError, require
from nuflare.files import files_under
from nuflare.releases import icetracks, neutrino_tables, three_year, txs2018
from nuflare.releases.download import RELEASES, fetch
from nuflare.releases.seasons import SeasonBuilder, Wanted
from nuflare.tables.event_lists import Reading
from nuflare.tables.times import TimeHints


def open_dataset(
    data: Any,
    seasons: Wanted = None,
    *,
    keep_duplicates: bool = False,
    uptime: Any = None,
    simulation: Any = None,
    columns: list[str] | None = None,
    angle_unit: str | None = None,
    time_format: str | None = None,
    time_epoch: str | None = None,
    encoding: str | None = None,
    progress: bool = False,
) -> Dataset:
    """Open an IceCube release, or a plain table of neutrino events.

    Parameters
    ----------
    data : path, str or table
        A release's folder or zip; "txs2018", "icetracks-dr1" or "icetracks-dr2", downloaded if need be; or an event
        table with time, RA, Dec and angular error, as a file, an Astropy table or a data frame.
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
    progress : bool
        Show the progress of a download.

    Returns
    -------
    Dataset
    """
    builder = SeasonBuilder(keep_duplicates)
    name = "table"
    if isinstance(data, str | os.PathLike):
        name = str(data)
        path = Path(data)
        if not path.exists():
            require(name in RELEASES, f"{name}: no such file or folder. Known releases are {', '.join(RELEASES)}.")
            path = fetch(name, progress=progress)
        if path.is_dir() or path.suffix.lower() == ".zip":
            files = files_under(path)
            readers = [kind for kind in (icetracks, txs2018, three_year, neutrino_tables) if kind.recognises(files)]
            require(len(readers) < 2, f"{path} holds several releases; give the folder of one")
            if readers:
                for_tables = (uptime, simulation, columns, angle_unit, time_format, time_epoch, encoding)
                require(all(given is None for given in for_tables), f"{path} is a release and takes no table options")
                readers[0].read_release(path, files, seasons, builder)
                return Dataset(name, tuple(builder.seasons), builder.summary(), builder.inputs)
            if path.is_dir():
                raise InputError(f"{path} holds no release that nuflare knows, such as events/IC40_exp.csv")
    require(seasons is None, f"{name} is a single table and has no seasons to choose from")
    response = None if simulation is None else neutrino_tables.read_simulation(builder, simulation, angle_unit)
    reading = Reading(
        columns=columns, hints=TimeHints(time_format, time_epoch), angle_unit=angle_unit, encoding=encoding
    )
    neutrino_tables.add_table(builder, Path(name).name, data, uptime, response, reading)
    return Dataset(name, tuple(builder.seasons), builder.summary(), builder.inputs)
