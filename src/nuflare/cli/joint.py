"""Commands that join neutrinos with other messengers."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import nuflare
from nuflare.cli.app import Run, command
from nuflare.cli.options import Data, SourceColumns
from nuflare.options import FollowUpOptions, StackOptions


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
