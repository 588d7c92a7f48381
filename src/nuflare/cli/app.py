"""What all commands share: registration, messages, and the way in which results leave."""

import dataclasses
import functools
import hashlib
import inspect
import json
import logging
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, is_typeddict

import typer
from typer.core import TyperCommand

from nuflare.cli.flags import flags_with_titles, take_options
from nuflare.errors import printable, require
from nuflare.options import SeededOptions
from nuflare.settings import Settings
from nuflare.version import __version__

if TYPE_CHECKING:
    from nuflare.api.results import Presented

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"nuflare {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find flares in event data dominated by background."""


class _Grouped(TyperCommand):
    """Lists the options under the titles of their groups."""

    titles: ClassVar[dict[str, str]] = {}

    def format_options(self, ctx: Any, formatter: Any) -> None:  # Typer has moved the types of these between versions
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            title = "Arguments" if parameter.param_type_name == "argument" else self.titles.get(parameter.name or "")
            if line := parameter.get_help_record(ctx):
                sections.setdefault(title or "Options", []).append(line)
        for title, lines in sections.items():
            if lines:
                with formatter.section(title):
                    formatter.write_dl(lines)


def _compiling_on_all_cores(run: "Run") -> AbstractContextManager[None]:
    from nuflare.trials.runner import Execution
    from nuflare.warm_up.processes import helping

    return helping(Execution(run.jobs).threads, say)


def _is_group(annotation: object) -> bool:
    return is_typeddict(annotation) or dataclasses.is_dataclass(annotation)


def _flags_of(owner: Callable[..., object], title: str) -> Iterator[tuple[inspect.Parameter, str]]:
    """Yield the parameters of a command or a dataclass, with those of its groups in their place, and their titles."""
    for parameter in inspect.signature(owner).parameters.values():
        group = parameter.annotation
        if is_typeddict(group):
            yield from flags_with_titles(group)
        elif _is_group(group):
            yield from _flags_of(group, group.__doc__)
        else:
            yield parameter, title


def _arguments_of(owner: Callable[..., object], given: dict[str, object]) -> dict[str, object]:
    """Gather the flags that were given into the owner's groups."""

    def value_of(name: str, group: Any) -> object:
        if is_typeddict(group):
            return take_options(group, given)
        return group(**_arguments_of(group, given)) if _is_group(group) else given.pop(name)

    return {name: value_of(name, one.annotation) for name, one in inspect.signature(owner).parameters.items()}


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command. A parameter typed as a dataclass or as a group of `options.py` stands for all its flags."""
    flags = list(_flags_of(function, "Options"))
    parameters = [parameter for parameter, _ in flags]

    @functools.wraps(function)
    def run(**given: object) -> None:
        logger = logging.getLogger("nuflare")
        logger.setLevel(logging.INFO)
        logger.addHandler(logging.StreamHandler())
        arguments = _arguments_of(function, given)
        runs = [group for group in arguments.values() if isinstance(group, Run)]
        try:
            with _compiling_on_all_cores(runs[0]) if runs else nullcontext():
                function(**arguments)
        except KeyboardInterrupt:
            saved = any(run.resumable for run in runs)
            say("Interrupted." + " The same command resumes from the chunks that were finished." * saved)
            raise typer.Exit(130) from None

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return app.command(cls=type("Command", (_Grouped,), {"titles": {one.name: title for one, title in flags}}))(run)


def _deciding_words(words: list[str]) -> list[str]:
    """Return a command's words, but for those that say where it runs and how it prints."""
    placement = ("--jobs", "--scheduler")
    previous = ["", *words]
    return [
        word
        for word, before in zip(words, previous, strict=False)
        if before not in placement and not word.startswith((*placement, "--json"))
    ]


@dataclasses.dataclass
class Run:
    """Running and output"""

    seed: Annotated[int, typer.Option(help="Seed of all random numbers.")] = 0
    jobs: Annotated[int | None, typer.Option(help="Threads. [default: all cores]")] = None
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the result, plots and report.")] = None
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the summary.")] = False

    def __post_init__(self) -> None:
        self.resumable = False
        require(self.jobs is None or self.jobs >= 1, "--jobs must be 1 or more")
        if self.out and self.out.exists():
            require(self.out.is_dir(), f"--out {self.out} is a file, not a folder")

    @property
    def checkpoint(self) -> Path:
        """The checkpoint's folder: in the output folder, or in the cache under a name that only this command gives."""
        from nuflare.files import cache_folder

        if self.out:
            return self.out / "checkpoint"
        command = [Path.cwd(), _deciding_words(sys.argv[1:])]
        return cache_folder() / "checkpoints" / hashlib.sha256(repr(command).encode()).hexdigest()[:16]

    def execution(self, long: bool = True) -> SeededOptions:
        """Return the run's keyword arguments for the API. Only a `long` run keeps a checkpoint."""
        self.resumable = long
        folder = self.checkpoint if long else None
        return SeededOptions(seed=self.seed, jobs=self.jobs, client=self.scheduler, checkpoint=folder, progress=True)

    def arguments(self, options: Mapping[str, object], long: bool = True) -> Settings:
        """Return these options with those of the run."""
        return {**options, **self.execution(long)}

    def finish(self, record: Settings, summary: str) -> None:
        from nuflare.trials.checkpoint import discard

        print(json.dumps(record, indent=1) if self.as_json else summary)
        if self.resumable:
            discard(self.checkpoint)

    def deliver(self, result: "Presented", preface: str = "") -> None:
        result.command = shlex.join(["nuflare", *sys.argv[1:]])
        for warning in result.warnings:
            say(f"Note: {warning}")
        if self.out:
            result.report(self.out)
            say(f"Wrote {self.out / 'report.html'}")
        self.finish(result.to_dict(), preface + repr(result))
