"""Tables as people save them give the clean file's result, or an error that names the cause."""

import bz2
import codecs
import gzip
import lzma
import pickle
import zipfile

import numpy as np
import pandas
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

import nuflare
from nuflare import errors
from nuflare.tables.event_lists import Reading, read_event_files
from nuflare.tables.source_lists import read_targets
from nuflare.tables.times import TimeHints
from nuflare.tables.uptime import read_uptime

TIMES, WEIGHTS = [57000.125, 57001.5, 57002.75, 57003.25], [0.5, 2.25, 10.0, 1.5]
SAMPLES = {
    "events": ("mjd,sob", list(zip(TIMES, WEIGHTS, strict=True))),
    "uptime": ("start,stop", [(57000.5, 57001.25), (57002.125, 57003.75)]),
    "sources": ("name,ra,dec", [("Mrk_421", 166.11, 38.21), ("Bételgeuse", 88.79, 7.41), ("Cen_A", 201.37, -43.02)]),
}


def read(kind, given):
    if kind == "events":
        events = read_event_files([given], None, Reading()).event_list
        return list(zip(events.times, events.values, strict=True))
    if kind == "uptime":
        return list(map(tuple, read_uptime(given, TimeHints()).runs.values))
    return [(target.source.name, target.source.ra, target.source.dec) for target in read_targets(given)[0]]


def after_header(text, inserted):
    return text.replace("\n", "\n" + inserted, 1)


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16, unmarked, tabs": lambda text: text.replace(",", "\t").encode("utf-16-le"),
    "code page": lambda text: ("# Données\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal commas, tabs": lambda text: text.replace(",", "\t").replace(".", ","),
    "semicolons": lambda text: "sep=;\n" + text.replace(",", ";"),
    "white space": lambda text: "# " + text.replace(",", "   "),
    "title": lambda text: "Export of 3 May 2024, run 7\n\n" + text,
    "comments": lambda text: "# made by hand\n" + after_header(text, "# a, b\n") + "# end\n",
    "blank rows": lambda text: "\n" + after_header(text, "\n,\n") + "\n\n",
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "padded": lambda text: text.replace(",", " , ").replace("\n", ",\n"),
    "NUL padding": lambda text: text.replace("\n", "\0\n"),
    "capitals": lambda text: text.split("\n")[0].upper() + text[text.index("\n") :],
    "typographic minus": lambda text: text.replace("-", "−"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


def saved(folder, content):
    (folder / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table.txt"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", SAMPLES)
def test_text_in_any_form(tmp_path, kind, form):
    header, rows = SAMPLES[kind]
    text = "".join(f"{line}\n" for line in (header, *(",".join(map(str, row)) for row in rows)))
    assert read(kind, saved(tmp_path, FORMS[form](text))) == rows


WRITERS = {
    **dict.fromkeys(("ecsv", "fits", "fits.gz"), lambda table, path: table.write(path)),
    "vot": lambda table, path: table.write(path, format="votable"),
    "parquet": lambda table, path: table.to_pandas().to_parquet(path),
    "hdf5": lambda table, path: table.write(path, path="data"),
    "xlsx": lambda table, path: table.to_pandas().to_excel(path, index=False, startrow=2),
    "npy": lambda table, path: np.save(path, table.as_array()),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("kind", SAMPLES)
def test_other_formats(tmp_path, kind, suffix):
    header, rows = SAMPLES[kind]
    rows = [row for row in rows if str(row).isascii()]
    table, path = Table(rows=rows, names=header.split(",")), tmp_path / f"table.{suffix}"
    WRITERS[suffix](table, path)
    assert read(kind, path) == read(kind, table) == read(kind, table.to_pandas()) == rows
    if suffix not in ("ecsv", "npy"):
        path.write_bytes(path.read_bytes()[:-200])
        with pytest.raises(nuflare.InputError, match=path.name):
            read(kind, path)


MOMENTS = Time(TIMES, format="mjd")


@pytest.mark.parametrize(
    ("header", "values", "options"),
    [
        ("JD", MOMENTS.jd, {}),
        ("time", MOMENTS.jd, {}),
        ("Date", MOMENTS.isot, {}),
        ("Time (UTC)", [f"{text}+02:00" for text in (MOMENTS + 2 * u.h).iso], {}),
        ("time [s]", MOMENTS.unix, {"time_epoch": "unix"}),
        ("MET", (MOMENTS - Time("2001-01-01")).sec, {"time_epoch": "fermi"}),
        ("t", MOMENTS.gps, {"time_epoch": "gps"}),
        ("t", (MOMENTS.mjd - 57000) * 24, {"time_epoch": "2014-12-09", "time_format": "h"}),
    ],
)
def test_times_become_mjd(tmp_path, header, values, options):
    path = saved(tmp_path, f"{header},sob\n" + "".join(f"{value},1\n" for value in values))
    assert nuflare.fit_table(path, **options).events["time"] == pytest.approx(TIMES, abs=1e-8, rel=0)


def test_python_objects():
    frame = pandas.DataFrame({"time": pandas.to_datetime(MOMENTS.isot), "weight": WEIGHTS})
    for given in (
        (MOMENTS.tt, WEIGHTS),
        (frame,),
        (frame["time"], frame["weight"]),
        (Table({"t": MOMENTS, "w": WEIGHTS}),),
    ):
        assert nuflare.fit_flares(*given).ts == pytest.approx(nuflare.fit_flares(TIMES, WEIGHTS).ts, abs=1e-6)
    places = SkyCoord([10, 20], [30, -40], unit="deg")
    for given in (places.galactic, Table({"where": places})):
        assert np.array(read("sources", given))[:, 1:].astype(float) == pytest.approx(np.array([[10, 30], [20, -40]]))


@pytest.mark.parametrize(
    "text",
    [
        "RA,Dec\n02:42:40.8,-00:30:00",
        "RAJ2000;DEJ2000\n02 42 40,8;-00 30 00",
        "ra,dec\n2h42m40.8s,−0°30′00″",
        "RA [rad],Dec [rad]\n0.70982541,-0.00872665",
        "RA [h],Dec [deg]\n2.71133333,-0.5",
    ],
)
def test_angles(tmp_path, text):
    assert read("sources", saved(tmp_path, text))[0][1:] == pytest.approx((40.67, -0.5), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("sources", "ra,dec\n1.2,0.3\n", "both degrees and radians"),
        ("sources", "ra,dec\n10,20\n30,95\n", "line 3, column 'dec'.*declination"),
        ("events", "mjd,sob\n1,2\n\n2,oops\n3,1\n", "line 4, column 'sob': 'oops' is not a number"),
        ("events", "mjd,sob\n1,2\n2,\n3,1\n", "line 3.*missing"),
        ("events", "mjd,sob\n1,2\n#DIV/0!,1\n3,1\n", "line 3.*#DIV/0!"),
        ("events", "mjd,sob\n1,2\n2,nan\n", "line 3.*not a finite"),
        ("events", "mjd,sob\n1,2\n2,-1\n", "line 3.*negative"),
        ("events", "mjd,sob\n1,2\n2,1\n3,1,7\n", "line 4: 3 values"),
        ("events", "mjd\tsob\n57,000\t1\n57,001\t2\n", "decimals or thousands"),
        ("events", "mjd;sob\n1,5;2\n2,5;1\n3.5;1\n", "line 4.*decimal mark"),
        ("events", "date,sob\n01/02/2024,1\n", "day.*month"),
        ("events", "1 2\n3 4\n", "no header"),
        ("events", "", "empty"),
        ("events", gzip.compress(b"mjd\n1\n2\n" * 99, mtime=0)[:-9], "truncated"),
        ("events", pickle.dumps([1.0]), "pickle"),
        ("uptime", "start,stop\n1,2\n5,4\n", "line 3.*before"),
    ],
)
def test_errors_name_file_row_and_cause(tmp_path, kind, content, message):
    with pytest.raises(nuflare.InputError, match=f"table.txt.*{message}"):
        read(kind, saved(tmp_path, content))


def test_pickled_arrays_stay_closed(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"time": 1}]))
    with pytest.raises(nuflare.InputError, match="never opens"):
        nuflare.fit_table(tmp_path / "objects.npy")


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "MAX_ROWS", 100)
    monkeypatch.setattr(errors, "MAX_UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "table.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", "1\n" * 10_000)
    with pytest.raises(nuflare.InputError, match=r"unpacked bytes.*limit"):
        nuflare.fit_table(tmp_path / "table.zip")
    with pytest.raises(nuflare.InputError, match=r"unpacked bytes.*limit"):
        nuflare.fit_table(saved(tmp_path, gzip.compress(b"1\n" * 10_000)))
    with pytest.raises(nuflare.InputError, match=r"rows.*limit"):
        nuflare.fit_table(saved(tmp_path, "1\n" * 200))
