"""IceCube's NumPy samples, run lists, rounded stamps, time ranges and names."""

import shutil

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from astropy.time import Time
from small_release import SEASONS, area_rows, event_rows, uptime_rows, write_release, write_table

import nuflare

TXS = "TXS 0506+056"


def events(seed, start, count=3000, days=30, lowest=-1.0):
    """In radians, as IceCube's arrays are."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(lowest, 1, count))
    columns = {"time": start + rng.uniform(0, days, count), "ra": ra, "dec": dec}
    return Table(columns | {"angErr": np.radians(rng.uniform(0.1, 2, count)), "logE": 2 + rng.gamma(5, 0.2, count)})


def simulation(weight="ow"):
    table = events(9, 0, 20_000)
    table["trueRa"], table["trueDec"], table["trueE"] = table["ra"], table["dec"], 10 ** (table["logE"] + 0.5)
    table[weight] = table["trueE"] ** 2
    return table


def save(folder, **tables):
    for name, table in tables.items():
        np.save(folder / f"{name}.npy", table.as_array())


def test_a_season_without_simulation_takes_the_last_earlier_one(tmp_path):
    seasons = {f"IC86_{2011 + n}_exp": events(n, 55700 + 365 * n) for n in range(3)}
    save(tmp_path, **seasons, IC86_2011_MC=simulation(), IC86_2012_MC=simulation("mcweight"))
    data = nuflare.open_dataset(tmp_path)
    first, second, third = (season.response for season in data.seasons)
    assert third is second and second is not first
    assert min(season.events.ang_err.min() for season in data.seasons) == pytest.approx(0.2)
    assert any("raised to 0.2" in note for note in data.notes)


def test_no_file_is_skipped_in_silence(tmp_path):
    save(tmp_path, **{"IC86_exp": events(0, 55700), "IC86-2012_exp_v2": events(1, 56100), "other": Table({"x": [1]})})
    data = nuflare.open_dataset(tmp_path)
    assert len(data.seasons) == 2 and any("other.npy" in note for note in data.notes)


STARTS = 55700 + np.arange(30.0)


@pytest.mark.parametrize(
    ("runs", "live"),
    [
        ({"start": STARTS, "stop": STARTS + 1, "livetime": np.full(30, 0.8)}, 24),
        ({"start": STARTS, "stop": STARTS + 1, "good_i3": np.arange(30) % 3 > 0}, 20),
        ({"start": STARTS, "duration [s]": np.full(30, 86400.0)}, 30),
    ],
)
def test_run_lists(runs, live):
    data = nuflare.open_dataset(events(0, 55700), uptime=Table(runs), angle_unit="rad")
    assert nuflare.FlareSearch(data, TXS, sigma_range=(1, 10)).fit().livetime == pytest.approx(live)


def test_a_declination_without_data_is_refused():
    data = nuflare.open_dataset(events(0, 55700, lowest=0.0), angle_unit="rad")
    with pytest.raises(nuflare.InputError, match="does not cover"):
        nuflare.FlareSearch(data, "Cen A")


def test_neutrinos_stamped_in_whole_days():
    table = events(0, 55700, 60_000, 300)
    table["time"] = np.floor(table["time"])
    data = nuflare.open_dataset(table, angle_unit="rad")
    searches = (nuflare.FlareSearch(data, nuflare.Source(ra, 20), sigma_range=(0.01, 100)) for ra in range(0, 360, 4))
    fits = [search.fit(trials=99, intervals=False) for search in searches]
    assert sum(fit.p_value <= 0.01 for fit in fits) <= 4 and fits[0].livetime == pytest.approx(300, abs=1)


def test_a_time_range_equals_a_release_cut_to_it(release, sky, tmp_path):
    start, stop = 55801.0, 56200.0
    cut = shutil.copytree(release, tmp_path / "cut")
    for season, (first, _) in SEASONS.items():
        rows, runs = event_rows(season), np.clip(uptime_rows(first), start, stop)
        kept = {"events": rows[(rows[:, 0] >= start) & (rows[:, 0] <= stop)], "uptime": runs[runs[:, 1] > runs[:, 0]]}
        for kind, table in kept.items():
            path = cut / kind / f"{season}_exp.csv"
            write_table(path, path.read_text().split("\n")[0][2:], table) if len(table) else path.unlink()
    ranged = nuflare.FlareSearch(sky, TXS, time_range=(Time(start, format="mjd"), "2012-09-30"))
    plain = nuflare.FlareSearch(nuflare.open_dataset(cut), TXS)
    assert ranged.fit().flares[0].fluence == pytest.approx(plain.fit().flares[0].fluence, rel=1e-6)
    assert ranged.trials(50).ts == pytest.approx(plain.trials(50).ts, abs=1e-6)
    assert "background" in ranged.warnings[-1]


def test_times_and_durations_in_any_form(cone):
    def ts(**options):
        return (
            nuflare.FlareSearch(cone.inject(TXS, nuflare.Injection(3, mu=mjd, sigma="500s")), TXS, **options).fit().ts
        )

    mjd = float(np.ceil(cone.seasons[0].uptime[0, 0]) + 100)
    moment = Time(mjd, format="mjd")
    assert ts(mu=moment, sigma=500 * u.s) == pytest.approx(ts(mu=mjd, sigma=500 / 86400))
    assert ts(box=(moment.iso[:10], mjd + 1)) == ts(box=(mjd, mjd + 1))
    with pytest.raises(TypeError, match="n_trials"):
        nuflare.FlareSearch(cone, TXS).fit(n_trials=1000)


@pytest.mark.parametrize("gap", [False, True])
def test_a_narrower_top_energy_bin(tmp_path, gap):
    folder = write_release(tmp_path, "dr2")
    rows = area_rows(2)
    rows = rows if gap else rows[rows[:, 0] < 8.7]
    rows[np.isclose(rows[:, 0], 8.6), 1] = 8.7
    rows[rows[:, 0] > 8.7, 4] = 0
    path = folder / "irfs/IC86_effectiveArea.csv"
    whole = nuflare.FlareSearch(nuflare.open_dataset(folder), TXS).flux_per_event(2.5)
    write_table(path, path.read_text().split("\n")[0][2:], rows)
    data = nuflare.open_dataset(folder)
    assert nuflare.FlareSearch(data, TXS).flux_per_event(2.5) == pytest.approx(whole, rel=1e-3)
    assert not any("version 1.0" in note for note in data.notes)


def test_the_first_version_of_dr2_is_warned_of(real, tmp_path):
    folder = write_release(tmp_path, "dr2")
    (folder / "irfs/IC86_effectiveArea.csv").unlink()
    shutil.copy(next(real.glob("icecube/dr2-irfs/**/IC86_effectiveArea*")), folder / "irfs")
    assert any("version 1.0" in note for note in nuflare.open_dataset(folder).notes)


def test_aliases_and_near_matches():
    for alias, name in (("M77", "NGC 1068"), ("markarian 421", "Mrk 421"), ("PKS1502+106", "PKS 1502+106")):
        assert nuflare.Source.from_name(alias).dec == nuflare.Source.from_name(name).dec
    with pytest.raises(nuflare.InputError, match="NGC 1068"):
        nuflare.Source.from_name("NGC 1086")
