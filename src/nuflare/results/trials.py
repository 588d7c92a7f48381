"""Stored trials: a FITS table with the settings that made them."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nuflare.arrays import Floats, Ints
from nuflare.errors import InputError, require
from nuflare.files import File, PathLike, atomic_write
from nuflare.settings import Settings, as_stored, differences, older_model_hint
from nuflare.tables.formats import read_table
from nuflare.trials.significance import PValue, count_trials
from nuflare.version import __version__

FORMAT = "nuflare-trials"
FORMAT_VERSION = 1
COLUMNS = ("seed", "trial", "ts", "ns", "mu", "sigma", "gamma", "n_flares", "n_injected", "mu_injected")
_WHOLE = ("seed", "trial", "n_flares", "n_injected")
_Table = TypeVar("_Table", bound="TrialTable")


@dataclass(frozen=True, eq=False, repr=False)
class TrialTable:
    """The fits of many trials, one array element each. Made by `FlareSearch.trials`.

    Attributes
    ----------
    ts : ndarray
        The chosen statistic.
    ns, mu, sigma, gamma : ndarray
        Of the best flare. Where there is none, `ns` is 0 and the rest NaN.
    n_flares, n_injected, mu_injected, seed, trial : ndarray
    settings : dict
    """

    seed: Ints
    trial: Ints
    ts: Floats
    ns: Floats
    mu: Floats
    sigma: Floats
    gamma: Floats
    n_flares: Ints
    n_injected: Ints
    mu_injected: Floats
    settings: Settings

    @classmethod
    def from_columns(cls, columns: Mapping[str, ArrayLike], settings: Settings) -> Self:
        typed = {name: np.array(columns[name], np.int64 if name in _WHOLE else float) for name in COLUMNS}
        return cls(**typed, settings=as_stored(settings))

    def __len__(self) -> int:
        return len(self.ts)

    def __repr__(self) -> str:
        kind = "signal" if self.settings.get("injection") else "background"
        median, high = np.quantile(self.ts, (0.5, 0.99))
        return f"{len(self):,} {kind} trials: median TS {median:.2f}, 99% below {high:.2f}"

    def p_value(self, ts: float) -> PValue:
        """Return the p-value of `ts`: how often these trials reach it."""
        return count_trials(ts, [self.ts])[0]

    def merge(self, *others: "TrialTable") -> Self:
        """Return all the trials together. Other settings or data, and a seed that occurs twice, are refused."""
        merged = self
        for other in others:
            check_mergeable(merged, other.settings, other.seed)
            merged = with_new_trials(merged, other)
        return merged

    def save(self, path: PathLike) -> None:
        """Write a FITS table that `nuflare.load` and Astropy open."""
        from astropy.io import fits

        columns = [fits.Column(name, "K" if name in _WHOLE else "D", array=getattr(self, name)) for name in COLUMNS]
        table = fits.BinTableHDU.from_columns(columns, name="TRIALS")
        table.header.update(FORMAT=FORMAT, FORMATV=FORMAT_VERSION, CREATOR=f"nuflare {__version__}")
        table.header["SETTINGS"] = json.dumps(self.settings)
        with atomic_write(path) as stream, warnings.catch_warnings(action="ignore"):
            fits.HDUList([fits.PrimaryHDU(), table]).writeto(stream)

    @classmethod
    def read(cls, path: PathLike) -> Self:
        table = read_table(File(Path(path)), ("TRIALS",))
        require(table.meta.text("FORMAT") == FORMAT, f"{path} does not hold nuflare trials")
        version = table.meta.cards.get("FORMATV")
        require(version == FORMAT_VERSION, f"{path} has format version {version}, which needs a newer nuflare")
        try:
            columns = dict(zip(table.headers, table.columns, strict=True))
            return cls.from_columns(columns, json.loads(table.meta.text("SETTINGS")))
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from None


def with_new_trials(stored: _Table, more: TrialTable) -> _Table:
    """Return the stored trials, and those of the others that are not among them."""
    is_new = np.ones(len(more), bool)
    for seed in np.intersect1d(stored.seed, more.seed):
        is_new &= (more.seed != seed) | ~np.isin(more.trial, stored.trial[stored.seed == seed])
    columns = {name: np.concatenate([getattr(stored, name), getattr(more, name)[is_new]]) for name in COLUMNS}
    return stored.from_columns(columns, stored.settings)


def check_mergeable(stored: TrialTable, settings: Settings, seeds: ArrayLike) -> None:
    differing = differences(stored.settings, settings)
    hint = older_model_hint(stored.settings, differing) or older_model_hint(settings, differing)
    require(not differing, f"the stored trials were made with other settings or data ({', '.join(differing)}).{hint}")
    repeated = ", ".join(map(str, np.intersect1d(stored.seed, seeds)))
    require(not repeated, f"seed {repeated} was used before and would repeat the same trials; choose another")
