"""Event lists and their curves, and what the result says of how they were read."""

import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from missions import extension, gti, seconds, write_events

import nuflare
from nuflare.tables.event_lists import Reading, read_event_files

TT_MINUS_UTC = 66.184 / 86400  # in 2010


def write_run(path, start, times, **columns):
    """In the GADF layout: an hour of seconds after MJD 55300 in TT."""
    clock = {"MJDREFI": 55300, "MJDREFF": 0.0, "TIMESYS": "TT", "TIMEUNIT": "s", "TELESCOP": "HESS"}
    parts = {"EVENTS": {"TIME": times, **columns}, "GTI": {"START": [start], "STOP": [start + 3600.0]}}
    tables = [fits.table_to_hdu(Table(table, meta={"EXTNAME": name, **clock})) for name, table in parts.items()]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    return path


def test_several_runs_with_their_gtis_and_time_scale(tmp_path):
    rng, files = np.random.default_rng(0), []
    for start, burst in ((0, 0), (86400, 40)):
        times = start + np.append(rng.uniform(0, 3600, 3000), rng.normal(1000, 5, burst))
        ra, dec = np.hstack([rng.uniform(-2, 2, (2, 3000)), rng.normal(0, 0.1, (2, burst))])
        files.append(write_run(tmp_path / f"{start}.fits", start, times, RA=ra + 50, DEC=dec))
    fit = nuflare.fit_table(files, source=nuflare.Source(50, 0))
    assert fit.flares[0].mu == pytest.approx(55301 + 1000 / 86400 - TT_MINUS_UTC, abs=3 / 86400, rel=0)
    assert fit.flares[0].ns == pytest.approx(40, abs=5) and len(fit.warnings) == 1
    line = (
        r"Read 6,040 events of .*\(H\.E\.S\.S\.\).*'TIME', in s since MJD 55300 \(TT\).*2 hours.*GTI.*'RA'.*σ = 0\.1°"
    )
    assert re.match(line, fit.warnings[0])
    assert np.sum(fit.uptime["stop"] - fit.uptime["start"]) == pytest.approx(2 / 24)
    with pytest.raises(nuflare.InputError, match="twice"):
        nuflare.fit_table([files[0], files[0]])


@pytest.mark.parametrize("odds", [False, True])
def test_probabilities_become_the_right_weights(odds):
    # Source events lie at x ~ N(2, 1), others at N(0, 1); a fifth are the source's.
    rng = np.random.default_rng(0)
    ratio = np.exp(2 * np.append(rng.normal(2, 1, 4000), rng.normal(0, 1, 16_000)) - 2)
    table = {"time": rng.random(20_000), "prob": 0.2 * ratio / (0.2 * ratio + 0.8)}
    weights = nuflare.fit_table(table, odds=odds, intervals=False).events["weight"]
    assert weights == pytest.approx(ratio if odds else ratio / (0.2 * ratio + 0.8), rel=0.04)


def test_long_gaps_need_an_uptime():
    times = np.random.default_rng(0).uniform([[0], [5]], [[1], [6]], (2, 500)).ravel()
    assert "long gap" in nuflare.fit_table({"time": times}).warnings[1]
    fit = nuflare.fit_table({"time": times}, uptime=[(0, 1), (5, 6)], trials=99)
    assert len(fit.warnings) == 1 and fit.p_value > 0.01
    with pytest.raises(nuflare.InputError, match=r"row 501.*outside the uptime"):
        nuflare.fit_table({"time": times}, uptime=[(0, 1)])


def test_weights_that_do_not_average_one_are_warned_of():
    table = {"time": np.arange(500), "sob": np.random.default_rng(0).exponential(100, 500)}
    assert "--n-total" in nuflare.fit_table(table).warnings[1]
    assert len(nuflare.fit_table(table, n_total=50_000).warnings) == 1


DAYS = np.sort(np.random.default_rng(0).uniform(0, 10, 200))
MOMENTS = Time(57000 + DAYS, format="mjd")


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (
            {"mjd": 57000 + DAYS},
            {},
            "column 'mjd', as MJD (UTC); live from the first event to the last; equal weights.",
        ),
        ({"jd": 2457000.5 + DAYS}, {}, "column 'jd', as JD (UTC);"),
        ({"MJD (TT)": 57000 + DAYS}, {}, "column 'MJD (TT)', as MJD (TT), turned into UTC;"),
        ({"date (TAI)": MOMENTS.isot}, {}, "column 'date (TAI)', as dates (TAI), turned into UTC;"),
        ({"date": MOMENTS.isot}, {}, "column 'date', as dates (UTC);"),
        ({"date": MOMENTS.datetime64}, {}, "column 'date', as dates (UTC);"),
        ({"date (TT)": MOMENTS.datetime64}, {}, "column 'date (TT)', as dates (TT), turned into UTC;"),
        ({"time": MOMENTS.tt}, {}, "as Astropy times (TT), turned into UTC;"),
        ({"time": DAYS}, {}, "as bare numbers, without a unit or a date;"),
        ({"time [ms]": DAYS}, {}, "in ms, without a date;"),
        ({"met": DAYS}, {"time_epoch": "fermi"}, "in s since MJD 51910.00074 (TT), turned into UTC;"),
        ({"t": DAYS, "sob": DAYS / 5}, {}, "weights (S/B) from column 'sob'."),
        ({"t": DAYS, "prob": DAYS / 10}, {}, "source probabilities from column 'prob'."),
        ({"mjd": 57000 + DAYS}, {"uptime": {"start": [57000], "stop": [57012]}}, "live for 12 days by column 'start'"),
    ],
)
def test_the_first_note_says_how_a_table_was_read(table, options, words):
    line = nuflare.fit_table(table, intervals=False, **options).warnings[0]
    assert line.startswith("Read 200 events of the table: times from") and words in line


@pytest.mark.parametrize("scale", ["tt", "tai"])
@pytest.mark.parametrize("form", ["datetime64", "isot", "mjd", "astropy"])
def test_times_in_the_scale_that_the_column_names_are_turned_into_utc_once(scale, form):
    moments = getattr(MOMENTS, scale)
    name = f"{'MJD' if form == 'mjd' else 'date'} ({scale.upper()})"
    table = {name: moments if form == "astropy" else getattr(moments, form)}
    assert read_event_files([table], None, Reading()).event_list.stamps == pytest.approx(MOMENTS.mjd, rel=0, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("BARYTIME", "--time-column"),
        ("mjd_tdb", "--time-column"),
        ("t", "--time-column"),
        ("MASK_WEIGHT", "--weight-column"),
        ("W_MOM", "--weight-column"),
        ("w", "--weight-column"),
        ("prob", "--probability-column"),
        ("signalness", "--probability-column"),
        ("PSRJ0030+0451", "--probability-column"),
        ("LIVETIME", None),
        ("PULSE_PHASE", None),
    ],
)
def test_a_column_like_a_time_or_a_weight_is_not_passed_over_in_silence(name, option):
    table = Table({"mjd": 57000 + DAYS, "sob": DAYS / 5, name: DAYS / 10}, meta={"TELESCOP": "GLAST"})
    unused = nuflare.fit_table(table, intervals=False).warnings[0].partition("not used: ")[2]
    assert (f"column {name!r}" in unused and option in unused) if option else not unused


def test_a_position_says_which_weights_and_errors_it_replaces():
    ra, dec = np.random.default_rng(0).normal(20, 0.1, (2, 200))
    table = {"time": DAYS, "ra": ra, "dec": dec, "sob": DAYS, "ang_err": DAYS}
    line = nuflare.fit_table(table, source=nuflare.Source(20, 20), intervals=False).warnings[0]
    assert re.search(r"not used: column 'sob'.*column 'ang_err', which looks like an angular error", line)


@pytest.mark.parametrize(
    "day", [{"mjd": 57000 + np.floor(DAYS)}, {"date": [moment[:10] for moment in MOMENTS.isot]}], ids=["mjd", "date"]
)
def test_a_day_beside_its_seconds_is_refused(day):
    with pytest.raises(nuflare.InputError, match=r"a date and a time of day.*--time-column"):
        nuflare.fit_table(day | {"time": 86400 * (DAYS % 1)})
    # A whole time is not in doubt, whatever stands beside it.
    fit = nuflare.fit_table({"time": 86400 * (DAYS % 1), "date": MOMENTS.isot, "mjd": 57000 + DAYS}, intervals=False)
    assert fit.events["time"] == pytest.approx(57000 + DAYS, abs=1e-9, rel=0)
    assert nuflare.fit_table(day | {"time": 86400 * DAYS}, time_column="time").events["time"][-1] == 86400 * DAYS[-1]


def test_weights_that_could_be_probabilities_are_warned_of():
    assert "--probability-column" in nuflare.fit_table({"time": DAYS, "weight": DAYS / 10}).warnings[1]


@pytest.mark.parametrize("name", ["exposure [cm2 s]", "livetime", "counts"])
def test_a_sum_over_uneven_steps_is_no_rate(name):
    times = np.random.default_rng(0).uniform(0, 100, 3000)
    curve = {"start": [0, 10, 90], "stop": [10, 90, 100], name: [10, 80, 10]}
    fit = nuflare.fit_table({"time": times}, exposure=curve, intervals=False)
    assert fit.ts == pytest.approx(nuflare.fit_table({"time": times}, uptime=[(0, 100)], intervals=False).ts, rel=1e-3)
    assert f"Read the exposure from the exposure curve: column {name!r} over each step's length" in fit.warnings[0]


def test_a_background_from_bins_that_are_stamped_at_their_start(tmp_path):
    times = np.sqrt(np.random.default_rng(0).uniform(0, 1000**2, 2000))
    starts = np.arange(0, 1000, 100.0)
    columns = {"TIME": starts, "RATE": starts + 50, "ERROR": starts}
    extension("RATE", columns, TIMEDEL=100, TIMEPIXR=0).writeto(tmp_path / "rate.fits")
    events = write_events(tmp_path / "events.fits", times, [gti([(0, 1000)])])
    fit = nuflare.fit_table(events, background=tmp_path / "rate.fits", intervals=False)
    rate = np.interp([200, 800], seconds(fit.rates["start"]), fit.rates["background"])
    assert rate[1] / rate[0] == pytest.approx(4, rel=0.02)
    assert re.search(r"column 'RATE'.*middles of the bins.*not used: column 'ERROR'", fit.warnings[0])


def test_a_second_time_is_no_exposure():
    with pytest.raises(nuflare.InputError, match="no value column"):
        nuflare.fit_table({"time": DAYS}, exposure={"time": [0, 10], "end": [10, 20]})
