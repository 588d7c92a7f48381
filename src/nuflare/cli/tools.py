"""Commands that fetch data, compile the kernels and redo the paper."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import nuflare
from nuflare.cli.app import Run, command


@command
def fetch(
    name: Annotated[str, Argument(metavar="NAME", help="txs2018, icetracks-dr1 or icetracks-dr2.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to put it. [default: the cache]")] = None,
    version: Annotated[str | None, Option(help="Of a release on Dataverse. [default: 2.0]")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object in place of the folder.")] = False,
) -> None:
    """Download a public IceCube release, and print its folder.

    \b
    Example: nuflare fetch icetracks-dr2 --version 2.0
    """
    from nuflare.releases.download import fetched_version

    folder = nuflare.fetch(name, out, version=version, progress=True)
    record = {"name": name, "path": str(folder), "release_version": fetched_version(folder)}
    print(json.dumps(record | {"version": nuflare.__version__}) if as_json else folder)


@command
def compile(
    jobs: Annotated[int | None, Option(help="Processes. [default: all cores]")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object in place of the folder.")] = False,
) -> None:
    """Compile every kernel ahead, and print the folder that holds them.

    \b
    Example: nuflare compile
    """
    from nuflare.compiled.cache import kernel_folder
    from nuflare.trials.runner import Execution
    from nuflare.warm_up.processes import compile_all

    compile_all(Execution(jobs).threads)
    folder = str(kernel_folder())
    print(json.dumps({"path": folder, "version": nuflare.__version__}) if as_json else folder)


@command
def reproduce(
    run: Run,
    quick: Annotated[bool, Option("--quick", help="Fewer trials: a few minutes.")] = False,
    data: Annotated[str | None, Option(help="A release for the TXS figure. [default: one that was fetched]")] = None,
) -> None:
    """Redraw the seven figures of Karl & Eller.

    \b
    Example: nuflare reproduce --quick --out figures/
    """
    from nuflare.paper.figures import reproduce

    folder = run.out or Path("paper-figures")
    measured = reproduce(folder, quick, data, run.execution(long=False))
    run.finish(measured, f"Wrote {', '.join(measured['figures'])} and measurements.json to {folder}")
