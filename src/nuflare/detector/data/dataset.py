"""The public data set: seasons that are analysed together."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from nuflare.arrays import Columns
from nuflare.detector.data.events import Events, join_events
from nuflare.detector.data.positions import SourceLike, as_source
from nuflare.detector.data.sample import Sample
from nuflare.detector.data.season import Season
from nuflare.detector.signal.injection import Injection, Injector
from nuflare.errors import InputError
from nuflare.settings import Settings
from nuflare.streams import Stream, generator


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Neutrino events with their uptime and detector response. Made by `open_dataset` or `simulate`.

    Attributes
    ----------
    name : str
    n_events : int
    livetime : float
        Days.
    notes : tuple of str
        What was assumed or repaired in reading.
    inputs : dict
        The SHA-256 of each file that was read.
    version : str
        Of a release that nuflare downloaded from Dataverse.
    """

    name: str
    seasons: tuple[Season, ...]
    notes: tuple[str, ...] = ()
    inputs: dict[str, str] = field(default_factory=dict)
    version: str = ""

    def __repr__(self) -> str:
        names = ", ".join(season.name for season in self.seasons)
        return f"<Dataset {self.name}: {self.n_events:,} events in {self.livetime:,.1f} days of {names}>"

    @property
    def n_events(self) -> int:
        return sum(season.events.size for season in self.seasons)

    @property
    def livetime(self) -> float:
        return self._sample.livetime

    def events(self) -> Columns:
        """Return all events as columns: `time` (MJD), `ra`, `dec`, `ang_err` (degrees) and `log_e` (log10 GeV)."""
        return join_events([season.events for season in self.seasons])._asdict()

    def inject(self, source: SourceLike, injection: Injection, seed: int = 0) -> "Dataset":
        """Return a copy with a simulated flare from `source` added."""
        signal = Injector(self.seasons, as_source(source), injection).draw(1, generator(seed, Stream.SIGNAL_IN_DATA))
        return with_events(self, list(map(signal.events_of, range(len(self.seasons)))))

    @cached_property
    def _sample(self) -> Sample:
        return Sample.of(self.name, self.seasons)


def with_events(data: Dataset, signal: list[Events]) -> Dataset:
    """Return a copy of the data with simulated events added to each season."""
    seasons = tuple(
        replace(season, events=join_events([season.events, added]).in_time_order())
        for season, added in zip(data.seasons, signal, strict=True)
    )
    note = f"{sum(added.size for added in signal)} simulated signal events were added."
    return replace(data, seasons=seasons, notes=(*data.notes, note))


def sample_of(data: Dataset) -> Sample:
    """Return the `Sample` behind a data set, which is what the analysis works with."""
    if not isinstance(data, Dataset):
        raise InputError(f"the data must come from open_dataset or simulate, not be a {type(data).__name__}")
    return data._sample


def release_settings(data: Dataset) -> Settings:
    return {"release_version": data.version} if data.version else {}
