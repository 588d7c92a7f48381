"""Commands on many positions: catalogues, scans, stacks and sky maps."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import nuflare
from nuflare.cli.app import Run, command
from nuflare.cli.options import Data, Position, SourceColumns
from nuflare.options import CatalogOptions, FollowUpOptions, ScanOptions, StackOptions


@command
def catalog(
    data: Data,
    sources: Annotated[Path, Argument(metavar="SOURCES", help="Table of sources or alerts, with RA and Dec.")],
    options: CatalogOptions,
    run: Run,
    source_columns: SourceColumns = None,
) -> None:
    """Search a list of sources or alerts.

    \b
    Example: nuflare catalog icetracks-dr1 sources.csv --out out/
    """
    arguments = data.for_sources(source_columns) | run.arguments(options)
    run.deliver(nuflare.search_catalog(data.open(), sources, **arguments))


@command
def scan(
    data: Data,
    position: Position,
    options: ScanOptions,
    run: Run,
    nside: Annotated[int, Option(help="HEALPix resolution, a power of 2.")] = 64,
) -> None:
    """Scan the sky, or a region of it.

    \b
    Example: nuflare scan icetracks-dr1 --nside 64 --out sky/
    """
    center = position.optional()
    run.deliver(nuflare.scan_sky(data.open(), nside, center=center, **run.arguments(options)))


@command
def stack(
    data: Data,
    sources: Annotated[Path, Argument(metavar="SOURCES", help="Table of sources, with RA and Dec.")],
    options: StackOptions,
    run: Run,
    source_columns: SourceColumns = None,
) -> None:
    """Fit many sources together, each steady or in its own window.

    \b
    Example: nuflare stack icetracks-dr1 bursts.txt --window -500s 500s
    """
    arguments = data.for_sources(source_columns) | run.arguments(options)
    run.deliver(nuflare.stack_sources(data.open(), sources, **arguments))


@command
def followup(
    data: Data,
    sky_map: Annotated[Path, Argument(metavar="MAP", help="HEALPix map of the position: probability, or 2ΔLLH.")],
    options: FollowUpOptions,
    run: Run,
) -> None:
    """Search a window of time under a sky map.

    \b
    Example: nuflare followup icetracks-dr2 GW190412.fits --window -0.1d 14d
    """
    run.deliver(nuflare.follow_up(data.open(), sky_map, **run.arguments(options)))
