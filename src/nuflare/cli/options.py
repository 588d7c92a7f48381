"""The flags that only the command has: a position, and neutrino data by their path."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import nuflare
from nuflare.cli.flags import split_names
from nuflare.errors import InputError, require
from nuflare.options import ReadingOptions
from nuflare.settings import Settings

if TYPE_CHECKING:
    from nuflare import Dataset, Source

SourceColumns = Annotated[str | None, Option(metavar="A,B,…", help="Names for all columns of SOURCES.")]


@dataclass
class Position:
    """Position"""

    source: Annotated[str | None, Option(metavar="NAME", help='A well-known source, such as "TXS 0506+056".')] = None
    ra: Annotated[str | None, Option(metavar="ANGLE", help="Right ascension: degrees, or hours as 05:09:26.")] = None
    dec: Annotated[str | None, Option(metavar="ANGLE", help="Declination: degrees, or as +05:41:35.")] = None

    def optional(self) -> "Source | None":
        from nuflare.units.angles import as_degrees

        require((self.ra is None) == (self.dec is None), "give both --ra and --dec")
        if self.ra is not None and self.dec is not None:
            require(self.source is None, "give either --source or --ra and --dec")
            return nuflare.Source(as_degrees(self.ra, "--ra", is_ra=True), as_degrees(self.dec, "--dec"))
        return None if self.source is None else nuflare.Source.from_name(self.source)

    def required(self) -> "Source":
        source = self.optional()
        if source is None:
            raise InputError("give the position: --source NAME, or --ra and --dec")
        return source


@dataclass(kw_only=True)
class Data:
    """Neutrino data"""

    data: Annotated[
        str,
        Argument(
            metavar="DATA",
            help="A release's folder or zip; txs2018, icetracks-dr1, icetracks-dr2 or builtin; or an event table.",
        ),
    ]
    seasons: Annotated[str | None, Option(help="Names and ranges, such as IC79,IC86_II-VII. [default: all]")] = None
    keep_duplicates: Annotated[bool, Option("--keep-duplicates", help="Keep duplicates and split muons.")] = False
    simulation: Annotated[Path | None, Option(metavar="FILE", help="Simulated events for an event table.")] = None
    uptime: Annotated[Path | None, Option(metavar="FILE", help="Table of live intervals: start, stop.")] = None
    reading: ReadingOptions

    def for_sources(self, columns: str | None) -> Settings:
        """Return how to read a table of sources. Call it before `open`."""
        shared = {"angle_unit": self.reading["angle_unit"], "encoding": self.reading["encoding"]}
        if Path(self.data).suffix.lower() in ("", ".zip") or Path(self.data).is_dir() or "@" in self.data:
            self.reading |= {"angle_unit": None, "encoding": None}  # A release needs neither; they are for the sources.
        return {"columns": split_names(columns), **shared}

    def open(self, around: "Source | None" = None) -> "Dataset":
        if self.data == "builtin" and not Path(self.data).exists():
            require(self.seasons is None, "the built-in detector has no seasons to choose from")
            return nuflare.simulate(around)
        more: Settings = {"keep_duplicates": self.keep_duplicates, "simulation": self.simulation, "uptime": self.uptime}
        return nuflare.open_dataset(self.data, self.seasons, progress=True, **more, **self.reading)
