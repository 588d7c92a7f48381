"""IceCube's 10- and 14-year releases of track events, IceTracks-DR1 and DR2."""

import re
from collections.abc import Sequence

import numpy as np

from nuflare.detector.data.events import Events
from nuflare.detector.signal.response import Response
from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.releases.cache import Arrays, cached_arrays
from nuflare.releases.irfs import read_response
from nuflare.releases.seasons import SeasonBuilder, Wanted, checked_events, choose_seasons
from nuflare.tables.formats import read_table
from nuflare.tables.times import TimeHints, Times
from nuflare.tables.uptime import Uptime, uptime_of
from nuflare.units.times import MJD

_ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII", "XIII", "XIV", "XV"]
SEASONS = ["IC40", "IC59", "IC79", *(f"IC86_{numeral}" for numeral in _ROMAN)]
_NAME = re.compile(
    r"(IC\d\d(?:_[IVX]+)?)_(exp|effectiveArea|smearing)(?:-\d+| ?\(\d+\))?\.(?:csv|tab|txt)(?:\.(?:gz|xz|bz2))?"
)
_FOLDERS = {"events": "events", "uptime": "uptime", "effectiveArea": "irfs", "smearing": "irfs"}


def recognises(files: Sequence[File]) -> bool:
    return any(_NAME.fullmatch(file.name) for file in files)


def cut_from_bundle(files: Sequence[File]) -> list[str]:
    """Return the files that Dataverse's manifest lists as left out of a download."""
    manifests = (file.read().decode(errors="replace") for file in files if file.name == "MANIFEST.TXT")
    return [name for text in manifests for name in re.findall(r"^(\S+).*skipped because", text, re.MULTILINE)]


def _kind(file: File, stem: str) -> str:
    """Return what a file holds. Events and uptime share a name, so their folder or their columns tell them apart."""
    if stem != "exp":
        return stem
    if len(file.parts) > 1 and file.parts[-2] in ("events", "uptime"):
        return file.parts[-2]
    rows = file.head().splitlines()
    return "uptime" if len(rows) > 1 and len(rows[1].replace(b",", b" ").strip(b'" ').split()) == 2 else "events"


def parse_events(file: File) -> Arrays:
    table = read_table(file)
    quantities = ("time", "ra", "dec", "log_e", "ang_err")
    if table.find("time") is not None:
        return {"events": checked_events(table, [table.need(quantity) for quantity in quantities])}
    width = len(table.columns)
    require(width in (7, 10), f"{file} has {width} columns, where an event list has 7 or 10")
    return {"events": checked_events(table, [width - 7 + place for place in (0, 3, 4, 1, 2)])}


def read_events(file: File, builder: SeasonBuilder) -> Events:
    (columns,) = cached_arrays(file, parse_events, ("events",), builder.inputs)
    return Events(*columns)


def _parse_uptime(file: File) -> Arrays:
    uptime = uptime_of(read_table(file), TimeHints())
    return {"runs": uptime.runs.values, "is_plain": np.array(uptime.live_shares is None and uptime.good is None)}


def _is_outdated(area_file: File, response: Response) -> bool:
    """Recognise DR2's version 1.0, in which IC86's effective area ends at log10 E = 8.8. Version 2.0 ends at 8.7."""
    edges, _, area = response.effective_area
    top = np.flatnonzero(area.any(axis=1))[-1]
    return area_file.name.startswith("IC86_eff") and np.allclose(edges[top : top + 2], (8.6, 8.8))


def read_release(root: object, files: Sequence[File], wanted: Wanted, builder: SeasonBuilder) -> list[File]:
    """Add the wanted seasons to `builder`, and return the files that belong to the release."""
    copies: dict[tuple[str, str], list[File]] = {}
    for file in sorted(files, key=lambda file: (file.member is not None, len(file.name))):
        if match := _NAME.fullmatch(file.name):
            copies.setdefault((match[1], _kind(file, match[2])), []).append(file)

    def locate(kind: str, *prefixes: str) -> File:
        for prefix in prefixes:
            if found := copies.get((prefix, kind)):
                if len(found) > 1:
                    builder.notes.append(f"Of {len(found)} files for the {kind} of {prefix}, {found[0]} was read.")
                return found[0]
        names = " or ".join(f"{_FOLDERS[kind]}/{p}_{kind if _FOLDERS[kind] == 'irfs' else 'exp'}.csv" for p in prefixes)
        cut = " Its MANIFEST.TXT says that the server cut the download short; `nuflare fetch` gets every file."
        raise InputError(f"{root} lacks {names}." + (cut if cut_from_bundle(files) else ""))

    present = {season for season, kind in copies if kind in ("events", "uptime")}
    present |= {match[1] for name in cut_from_bundle(files) if (match := _NAME.search(name)) and match[2] == "exp"}
    available = [season for season in SEASONS if season in present]
    require(available, f"{root} has response tables but no events/<season>_exp.csv")
    located = []
    for season in choose_seasons(available, wanted):
        # DR1 serves IC86_II to VII from the tables of IC86_II; DR2 has one set for all of IC86.
        shared = [] if not season.startswith("IC86") else ["IC86"] if season == "IC86_I" else ["IC86_II", "IC86"]
        prefixes = list(dict.fromkeys([season, *shared]))
        own = (locate("events", season), locate("uptime", season))
        located.append((season, own, (locate("effectiveArea", *prefixes), locate("smearing", *prefixes))))

    responses: dict[tuple[File, File], Response] = {}
    for season, (event_file, uptime_file), tables in located:
        events = read_events(event_file, builder)
        runs, is_plain = cached_arrays(uptime_file, _parse_uptime, ("runs", "is_plain"), builder.inputs)
        uptime = Uptime(Times(runs, MJD)) if is_plain else uptime_of(read_table(uptime_file), TimeHints())
        if tables not in responses:
            responses[tables] = read_response(*tables, builder.inputs)
            if _is_outdated(tables[0], responses[tables]):
                builder.notes.append(
                    "These are the response tables of IceTracks-DR2 version 1.0, which IceCube has since corrected. "
                    "`nuflare fetch icetracks-dr2` gets version 2.0."
                )
        builder.add(season, events, uptime, responses[tables], (event_file, uptime_file))
    return [file for (season, _), found in copies.items() for file in found if season in (*SEASONS, "IC86")]
