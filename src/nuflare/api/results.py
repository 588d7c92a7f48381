"""The public results: what an analysis found, with its text, plots and report."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nuflare.errors import InputError
from nuflare.files import File, PathLike
from nuflare.results.joint import Joint
from nuflare.results.records import FitRecord, Result, Sensitivity, Sky
from nuflare.results.storage import read_record
from nuflare.results.trials import TrialTable
from nuflare.trials.significance import count_trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _new_figure() -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


class Presented(Result):
    def report(self, folder: PathLike) -> None:
        """Write what `--out` does: the result, its plots and tables, and a self-contained HTML report."""
        from nuflare.report.folder import write_folder

        write_folder(self, folder)

    def plot(self) -> "Figure":
        """Draw the main plot in a new Matplotlib figure."""
        from nuflare.report.folder import plots_of

        figure = _new_figure()
        plots_of(self)[0].draw(figure, self)
        return figure

    def __repr__(self) -> str:
        from nuflare.report.summary import as_text

        return as_text(self, getattr(sys.stdout, "encoding", None))

    def _repr_html_(self) -> str:
        from nuflare.report.page import notebook_html

        return notebook_html(self)


class FitResult(FitRecord, Presented):
    __doc__ = FitRecord.__doc__


class SkyResult(Sky, Presented):
    __doc__ = Sky.__doc__


class SensitivityResult(Sensitivity, Presented):
    __doc__ = Sensitivity.__doc__


class StackResult(Joint, Presented):
    __doc__ = Joint.__doc__


class Trials(TrialTable):
    __doc__ = TrialTable.__doc__

    def plot(self) -> "Figure":
        """Draw the distribution of the statistic in a new Matplotlib figure."""
        from nuflare.report.fit_plots import draw_histogram

        figure = _new_figure()
        draw_histogram(figure, count_trials(np.inf, [self.ts])[1])
        return figure


_KINDS: dict[str, type[FitResult | SkyResult | SensitivityResult | StackResult]] = {
    "fit": FitResult,
    "search": FitResult,
    "catalog": SkyResult,
    "scan": SkyResult,
    "sensitivity": SensitivityResult,
    "stack": StackResult,
    "followup": StackResult,
}


def load(path: PathLike) -> FitResult | SkyResult | SensitivityResult | StackResult | Trials:
    """Open a saved result or a file of trials.

    Parameters
    ----------
    path : path
        A file written by `save`, or a folder written by `--out`.

    Returns
    -------
    FitResult, SkyResult, SensitivityResult, StackResult or Trials
    """
    path = Path(path)
    if path.is_dir():
        only_trials = (path / "trials.fits").exists() and not (path / "result.json").exists()
        path /= "trials.fits" if only_trials else "result.json"
    if File(path).head().startswith(b"SIMPLE"):
        return Trials.read(path)
    record, arrays = read_record(path)
    try:
        return _KINDS[record["kind"]].from_record(record, arrays)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from None
