import gzip
import shutil
import subprocess

import numpy as np
import pytest
from commands import command_line
from small_release import EVENT_HEADER, event_rows, uptime_rows, write_release, write_table

import nuflare
from nuflare.releases import irfs

TXS = "TXS 0506+056"


@pytest.fixture
def copy(release, tmp_path):
    return shutil.copytree(release, tmp_path / "release")


def ts_of(data):
    return nuflare.FlareSearch(data, TXS).fit(intervals=False).ts


def test_the_dr2_layout(sky, tmp_path):
    data = nuflare.open_dataset(write_release(tmp_path, "dr2"))
    assert len(data._sample.responses) == 2 and len(sky._sample.responses) == 3
    assert all(np.array_equal(data.events()[name], column) for name, column in sky.events().items())
    assert data.livetime == sky.livetime < 4 * 252  # two seasons overlap


def test_copies_in_circulation(copy, sky):
    (copy / "events/IC79_exp.csv").rename(copy / "events/IC79_exp-1.csv")
    for name in ("events/IC86_I_exp", "uptime/IC86_I_exp", "irfs/IC79_smearing", "irfs/IC79_effectiveArea"):
        lines = (copy / f"{name}.csv").read_text().removeprefix("# ").splitlines()
        (copy / f"{name}.tab").write_text("".join(f'"{line}"\n' for line in lines))
        (copy / f"{name}.csv").unlink()
    for path in copy.glob("*/IC86_II_*"):
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes().removeprefix(b"#")))
        path.unlink()
    zipped = shutil.make_archive(copy.parent / "download", "zip", copy)
    assert ts_of(nuflare.open_dataset(copy)) == ts_of(nuflare.open_dataset(zipped)) == ts_of(sky)


def test_choosing_seasons(release):
    chosen = nuflare.open_dataset(release, "IC79,IC86_II-III").seasons
    assert [season.name for season in chosen] == ["IC79", "IC86_II", "IC86_III"]
    with pytest.raises(nuflare.InputError, match="no season 'IC40'"):
        nuflare.open_dataset(release, "IC40")


def test_duplicates_and_split_muons(copy):
    rows = event_rows("IC79")
    rows[:3, 1:5] = [[3, 1, 359.5, 0], [3, 1, 100, 0], [3, 1, 200, 0]]
    twins = rows[:3] + np.outer([-359, 0, 40], np.arange(7) == 3)
    write_table(copy / "events/IC79_exp.csv", EVENT_HEADER, np.vstack([rows, twins]))
    data = nuflare.open_dataset(copy, "IC79")
    assert data.n_events == 8001 and "Merged 1 split muon(s) and dropped 1 duplicate" in data.notes[0]
    assert np.cos(np.radians(data.events()["ra"][0])) == pytest.approx(1)
    assert data.events()["log_e"][0] == pytest.approx(np.log10(2000))
    assert nuflare.open_dataset(copy, "IC79", keep_duplicates=True).n_events == 8003


@pytest.mark.parametrize(
    "name", ["events/IC79_exp", "uptime/IC79_exp", "irfs/IC79_smearing", "irfs/IC79_effectiveArea"]
)
@pytest.mark.parametrize("damage", ["missing", "empty", "cut in a row", "cut after a row", "another's"])
def test_a_bad_file_is_named(copy, name, damage):
    path = copy / f"{name}.csv"
    half = path.read_bytes()[: path.read_bytes().index(b"\n", path.stat().st_size // 2) + 1]
    other = copy / ("uptime/IC86_I_exp.csv" if "uptime" in name else "events/IC86_I_exp.csv")
    contents = {"empty": b"", "cut in a row": half + b"5.5", "cut after a row": half, "another's": other.read_bytes()}
    path.unlink() if damage == "missing" else path.write_bytes(contents[damage])
    with pytest.raises(nuflare.InputError, match=name):
        nuflare.open_dataset(copy, "IC79")


def test_the_cache_parses_once_and_notices_changes(copy, tmp_path, monkeypatch):
    parsed, parse = [], irfs._row_blocks
    monkeypatch.setattr(irfs, "_row_blocks", lambda file: parsed.append(file.name) or parse(file))
    monkeypatch.setenv("NUFLARE_CACHE_DIR", str(tmp_path / "cache"))
    first = ts_of(nuflare.open_dataset(copy, "IC86_II-III"))
    assert ts_of(nuflare.open_dataset(copy, "IC86_II-III")) == first and parsed == ["IC86_II_smearing.csv"]
    for entry in tmp_path.glob("cache/parsed/*"):
        entry.write_bytes(entry.read_bytes()[:500])
    assert ts_of(nuflare.open_dataset(copy, "IC86_II-III")) == first and len(parsed) == 2
    write_table(copy / "events/IC86_II_exp.csv", EVENT_HEADER, event_rows("IC86_II")[::2])
    assert nuflare.open_dataset(copy, "IC86_II").n_events == 6000


@pytest.mark.slow
def test_processes_share_a_cold_cache(copy):
    runs = [subprocess.Popen(command_line("search", copy, "--source", TXS), stdout=subprocess.PIPE) for _ in range(3)]
    assert len({process.communicate()[0] for process in runs}) == 1 and not any(process.wait() for process in runs)


def test_icecubes_npy_convention(tmp_path):
    rng, count, events = np.random.default_rng(0), 50_000, event_rows("IC79")
    true = (
        10 ** rng.uniform(2, 7, count),
        rng.uniform(0, 2 * np.pi, count),
        np.arcsin(rng.uniform(-0.999, 0.999, count)),
    )
    observed = [true[1], true[2] + 1e-3, np.log10(true[0]) + rng.normal(-0.3, 0.2, count), np.full(count, 0.01)]
    one_weight = 50 * true[0] * np.log(1e5) * 4 * np.pi / count  # 50 cm² at every energy
    data = [*np.radians(events[:, 3:5].T), events[:, 1], np.radians(events[:, 2]), events[:, 0]]
    tables = {
        "A_exp.npy": np.rec.fromarrays(data, names="ra,dec,logE,angErr,time"),
        "A_MC.npy": np.rec.fromarrays(
            [*observed, *true, one_weight], names="ra,dec,logE,angErr,trueE,trueRa,trueDec,ow"
        ),
        "GRL/A_exp.npy": np.rec.fromarrays(uptime_rows(55300).T, names="start,stop"),
    }
    (tmp_path / "GRL").mkdir()
    for name, table in tables.items():
        np.save(tmp_path / name, table)
    files = {"uptime": tmp_path / "GRL/A_exp.npy", "simulation": tmp_path / "A_MC.npy"}
    data = nuflare.open_dataset(tmp_path)
    assert data.events()["ra"] == pytest.approx(events[:, 3])
    assert ts_of(data) == ts_of(nuflare.open_dataset(tmp_path / "A_exp.npy", **files))
    search = nuflare.FlareSearch(data.inject(TXS, nuflare.Injection(60, 2.5, 55400, 10)), TXS)
    assert search.flux_per_event() == pytest.approx(1 / (50 * 1e4 * 252 * 86400), rel=0.1, abs=0)
    assert search.fit().flares[0].gamma == pytest.approx(2.5, abs=0.5)
