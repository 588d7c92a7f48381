"""IceCube's own samples: folders of NumPy arrays, as flarestack and SkyLLH use them.

Their names vary, so a file's columns tell whether it holds data, simulation or good runs.
"""

import re
from collections.abc import Sequence
from functools import cache

from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.releases.neutrino_tables import add_table, read_simulation
from nuflare.releases.seasons import SeasonBuilder, Wanted, choose_seasons
from nuflare.tables import names
from nuflare.tables.angles import AngleHints
from nuflare.tables.event_lists import Reading
from nuflare.tables.formats import npy_header

# Words of a file's name that say what it holds or how it was processed, and not which season it is.
_NOT_THE_SEASON = re.compile(
    r"(?:^|[_.-])(?:exp|data|mc|sim|nugen|grl|corrected|compressed|pass\d|v\d+)(?=[_.-]|$)", re.I
)
_DATA, _SIMULATION, _RUNS = "data", "simulation", "run list"
_RADIANS = AngleHints("rad")


def _kind(file: File) -> str | None:
    if not re.search(r"\.npy(\.gz|\.xz|\.bz2)?$", file.name, re.IGNORECASE):
        return None
    head = next(file.blocks(1 << 16), b"")
    try:
        _, dtype = npy_header(head)
    except ValueError:
        raise InputError(f"{file} is not a readable NumPy file; it may be truncated") from None
    for quantity, kind in (("true_e", _SIMULATION), ("ra", _DATA), ("start", _RUNS)):
        if any(names.means(column, quantity) for column in dtype.names or ()):
            return kind
    return None


def _season_name(file: File) -> str:
    stem = re.sub(r"\.npy.*", "", file.name, flags=re.IGNORECASE)
    return _NOT_THE_SEASON.sub("", stem).strip("_.-") or stem


def _words(season: str) -> tuple[str, ...]:
    """Split a season's name into words, with numbers padded so that seasons sort in time order."""
    return tuple(word.zfill(9) if word.isdecimal() else word for word in re.split(r"[_.-]", season.lower()))


def recognises(files: Sequence[File]) -> bool:
    return any(_kind(file) == _DATA for file in files)


def _simulation_for(season: str, simulations: dict[str, File]) -> File | None:
    """Return a season's own simulation, or the only one, or that of the same detector's last earlier season."""
    words = _words(season)
    own = [name for name in simulations if _words(name)[: len(words)] == words]
    exact = [name for name in own if _words(name) == words]
    detectors = {name: _words(name)[0] for name in simulations}
    same_detector = [name for name, first in detectors.items() if first == words[0] or (first + words[0]).isdecimal()]
    earlier = sorted((name for name in same_detector if _words(name) < words), key=_words, reverse=True)
    choices = exact or (list(simulations) if len(simulations) == 1 else own or earlier)
    return simulations[choices[0]] if choices else None


def read_release(root: object, files: Sequence[File], wanted: Wanted, builder: SeasonBuilder) -> list[File]:
    """Add the wanted seasons to `builder`, and return the files that belong to the release."""
    found: dict[str, dict[str, File]] = {_DATA: {}, _SIMULATION: {}, _RUNS: {}}
    for file in sorted(files, key=lambda file: len(file.name)):
        if kind := _kind(file):
            found[kind].setdefault(_season_name(file), file)
    simulations = found[_SIMULATION]
    run_lists = {_words(name): file for name, file in found[_RUNS].items()}
    response_of = cache(lambda simulation: read_simulation(builder, simulation, _RADIANS))
    for season in choose_seasons(sorted(found[_DATA], key=_words), wanted):
        simulation = _simulation_for(season, simulations)
        require(simulation or not simulations, f"{root} lacks {season}_MC.npy, or the simulation of an earlier season")
        if simulation and _words(_season_name(simulation)) != _words(season):
            builder.notes.append(f"{season} has no simulation of its own, and uses {simulation.name}.")
        response = response_of(simulation) if simulation else None
        runs = run_lists.get(_words(season))
        unassigned = [file for words, file in run_lists.items() if words not in map(_words, found[_DATA])]
        shared = runs is None and len(run_lists) == len(unassigned) == 1
        require(runs or shared or not run_lists, f"{root} lacks GRL/{season}_exp.npy")
        uptime = unassigned[0] if shared else runs
        add_table(builder, season, found[_DATA][season], uptime, response, Reading(angles=_RADIANS), shared)
    return [file for by_season in found.values() for file in by_season.values()]
