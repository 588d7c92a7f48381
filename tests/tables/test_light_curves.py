"""Light curves as Gammapy, fermipy, the Fermi Light Curve Repository, X-ray missions and surveys write them."""

import json

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

import nuflare
from nuflare import InputError
from nuflare.report.joint_plots import draw_followed_curve
from nuflare.tables.light_curves import read_light_curve

# Forty weekly bins, of which ten are three times as bright.
MJD = 56000 + 7.0 * np.arange(40)
FLUX = np.where((MJD >= 56105) & (MJD < 56175), 300.0, 100.0)
ERROR = np.full(40, 10.0)
MAG = 23.9 - 2.5 * np.log10(FLUX)
MET = (MJD - 51910) * 86400 + 2.5  # to half a second, across the leap second of 2012
EDGES = [55996.5, 56101.5, 56171.5, 56276.5]
CLEAN = {"mjd": MJD, "flux": FLUX, "flux_err": ERROR}
GADF_BINS = {"time_min": MJD - 3.5, "time_max": MJD + 3.5}
GADF_CLOCK = {"MJDREFI": 0, "MJDREFF": 0.0, "TIMEUNIT": "d", "TIMESYS": "utc"}


def assert_the_flare(found):
    curve = found.curve
    assert curve.starts == pytest.approx(EDGES[:-1], abs=1e-4, rel=0)
    assert curve.stops == pytest.approx(EDGES[1:], abs=1e-4, rel=0)
    assert curve.heights == pytest.approx([100, 300, 100], rel=1e-3)


def changed(values, rows, value):
    values = np.array(values, object if isinstance(value, str) else None)
    values[rows] = value
    return values


@pytest.fixture
def saved(tmp_path):
    """Return a function that writes columns to a file, and gives its path."""

    def save(columns, name="curve.csv", **meta):
        Table(columns, meta=meta).write(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def test_the_first_note_says_how_the_curve_was_read(saved):
    extra = {"time_err": ERROR, "weight": ERROR, "telescope": ["a"] * 40, "airmass": ERROR}
    found = read_light_curve(saved({"MJD": MJD, "Flux (mJy)": FLUX, "e_Flux": ERROR, **extra}))
    assert_the_flare(found)
    for words in ("'MJD' (MJD)", "'Flux (mJy)'", "1σ errors from 'e_Flux'", "not used: time_err, weight, telescope."):
        assert words in found.notes[0]


def test_the_fingerprint_is_that_of_earlier_releases():
    assert read_light_curve({"mjd": MJD, "flux": FLUX}).fingerprint == "db988cac6bb7b5ec"
    irregular = {"mjd": [56000, 56001, 56004, 56012, 56014], "flux": [1, 2, 4, 2, 1]}
    assert read_light_curve(irregular).fingerprint == "b4c8f1c0286249ca"


@pytest.mark.parametrize("kind", ["flux", "eflux", "dnde", "e2dnde", "norm"])
def test_gammapys_kinds_of_flux(saved, kind):
    reference = np.linspace(1, 2, 40) if kind == "norm" else np.ones(40)
    cells = {kind: FLUX / reference, f"{kind}_err": ERROR / reference, "ref_flux": reference, "is_ul": MJD < 0}
    cells |= {"e_min": np.full(40, 0.5), "e_max": np.full(40, 10.0)}
    found = read_light_curve(saved(GADF_BINS | {k: v[:, None] for k, v in cells.items()}, "lc.fits", **GADF_CLOCK))
    assert_the_flare(found)
    assert "0.5–10" in found.notes[0]


def test_gadfs_times_count_from_its_epoch(saved):
    bins = {"TIME_MIN": MET - 3.5 * 86400, "TIME_MAX": MET + 3.5 * 86400}
    clock = {"MJDREFI": 51910, "MJDREFF": 7.4287037e-4, "TIMEUNIT": "s", "TIMESYS": "TT"}
    errors = {"flux_errn": ERROR - 2, "flux_errp": ERROR + 2}
    found = read_light_curve(saved(bins | {"flux": FLUX} | errors, "lc.fits", **clock))
    assert_the_flare(found)
    assert found.points.error == pytest.approx(ERROR)


@pytest.mark.parametrize(
    "marks",
    [{"is_ul": MJD > 56240}, {"ts": np.where(MJD > 56240, 1.0, 50.0)}, {"flux": np.where(MJD > 56240, np.nan, FLUX)}],
)
def test_gadfs_upper_limits(marks):
    found = read_light_curve(GADF_BINS | {"flux": FLUX, "flux_err": ERROR, "flux_ul": np.full(40, 20.0)} | marks)
    assert found.curve.stops[-1] == 56241.5
    assert found.points.flux[found.points.is_limit].tolist() == [20.0] * 5


def test_one_of_gammapys_energy_bands_is_used(saved):
    cells = {"flux": np.c_[FLUX, ERROR], "flux_err": np.c_[ERROR, ERROR]}
    cells |= {"e_min": np.tile([1, 5], (40, 1)), "e_max": np.tile([5, 20], (40, 1))}
    path = saved(GADF_BINS | cells, "lc.fits", **GADF_CLOCK)
    assert_the_flare(read_light_curve(path))
    second = read_light_curve(path, "2")
    assert second.curve.heights == pytest.approx([10]) and "band 2 of 2 (5–20)" in second.notes[0]


@pytest.mark.parametrize("epoch", [54682.65, 51910 + 239557414 / 86400])
def test_fermipy(saved, epoch):
    bins = {"tmin": MET - 3.5 * 86400, "tmax": MET + 3.5 * 86400}
    bins |= {f"{name}_mjd": epoch + (seconds - 239557414) / 86400 for name, seconds in bins.items()}
    fluxes = {"eflux": ERROR, "flux": changed(FLUX, 5, np.nan), "flux_err": ERROR, "flux_ul95": FLUX + 20}
    found = read_light_curve(saved(bins | fluxes | {"ts": FLUX, "fit_success": MJD[5] != MJD}, "lc.fits"))
    assert_the_flare(found)
    assert "1 marked in 'fit_success'" in found.notes[-1]


@pytest.mark.parametrize(
    "columns",
    [
        {"mjd": MJD, "mag": MAG},
        {"mjd": MJD, "mag": MAG, "magerr": ERROR / 200},
        {"jd": MJD + 2400000.5, "magpsf": MAG, "sigmapsf": ERROR / 200, "fid": [1] * 40},
        {"HJD": MJD + 2400000.5, "Vmag": MAG, "e_Vmag": ERROR / 200},
        {"mjd": MJD, "V [mag]": MAG},
        {"mjd": MJD, "value (mag)": MAG, "error": ERROR / 200},
    ],
)
def test_magnitudes_become_fluxes(saved, columns):
    found = read_light_curve(saved(columns))
    assert_the_flare(found)
    assert "magnitudes from" in found.notes[0]
    if len(columns) > 2:
        assert found.points.error == pytest.approx(0.921 * 0.05 * FLUX, rel=1e-3)


LAST = slice(35, None)


@pytest.mark.parametrize(
    "marks",
    [
        {"mag": changed(MAG, LAST, ""), "limiting_mag": [21.4] * 40},
        {"mag": changed(MAG, LAST, 99.0), "diffmaglim": [21.4] * 40},
        {"mag": changed(MAG, LAST, ">21.4")},
        {"mag": changed(MAG, LAST, 21.4), "magerr": changed(ERROR / 200, LAST, 99.99)},
        {"mag": changed(MAG, LAST, 21.4), "upperlimit": MJD > 56240},
    ],
)
def test_limiting_magnitudes(saved, marks):
    columns = {"mjd": MJD, "magerr": ERROR / 200} | marks
    found = read_light_curve(saved({name: np.array(cells).astype(str) for name, cells in columns.items()}))
    assert found.curve.stops[-1] == 56241.5
    assert found.points.flux[found.points.is_limit] == pytest.approx([10] * 5)


def test_atlas_forced_photometry(tmp_path):
    rows = [f"{t} {m:.3f} 0.1 {f:.0f} 10 o 0 1.05 19.5" for t, m, f in zip(MJD, MAG, FLUX, strict=True)]
    rows[3] = f"{MJD[3]} 14.0 0.1 9000 10 o 2 1.05 19.5"  # with a return code
    rows.append("56001.0 -21.0 1.1 -14 15 c 0 1.0 19.1")
    (tmp_path / "job.txt").write_text("\n".join(["###MJD m dm uJy duJy F err chi/N mag5sig", *rows]))
    found = read_light_curve(tmp_path / "job.txt")
    assert_the_flare(found)
    assert "only filter o" in found.notes[0] and "errors from 'duJy'" in found.notes[0]


def test_ztfs_forced_photometry_has_a_zero_point_in_each_row(tmp_path):
    zero_points = 26 + np.sin(MJD)
    per_microjansky = 10 ** (0.4 * (zero_points - 23.9))
    rows = zip(zero_points, MJD + 2400000.5, FLUX * per_microjansky, ERROR * per_microjansky, strict=True)
    lines = [f" {index} ZTF_r " + " ".join(map(str, row)) + " 0" for index, row in enumerate(rows)]
    header = " index, filter, zpdiff, jd, forcediffimflux, forcediffimfluxunc, procstatus"
    (tmp_path / "lc.txt").write_text("\n".join(["# Order of columns below:", header, "#", *lines]))
    assert_the_flare(read_light_curve(tmp_path / "lc.txt", "r"))


def test_asas_sn_marks_limits_in_its_magnitudes(saved):
    columns = {"HJD": MJD + 2400000.5, "Limit": [18.0] * 40, "mag": changed(MAG, LAST, ">18.0").astype(str)}
    found = read_light_curve(saved(columns | {"flux(mJy)": FLUX, "flux_err": changed(ERROR, LAST, 99.99)}))
    assert found.points.is_limit.tolist() == (MJD > 56240).tolist()


def test_one_filter_is_used_and_named(saved):
    times = np.append(MJD[:30] + 1, MJD)
    columns = {"mjd": times, "flux": np.append([900.0] * 30, FLUX), "fluxerr": [10] * 70}
    path = saved(columns | {"filter": ["ztfg"] * 30 + ["ztfr"] * 40})
    found = read_light_curve(path)
    assert_the_flare(found)
    assert "only filter ztfr" in found.notes[0] and "--filter chooses ztfg (30)" in found.notes[0]
    for name in ("ztfg", "ZTFG", "g"):
        assert read_light_curve(path, filter=name).curve.heights == pytest.approx([900])
    with pytest.raises(InputError, match=r"no single filter 'i'.*ztfg, ztfr"):
        read_light_curve(path, filter="i")


def test_repeated_times_hint_at_mixed_filters():
    found = read_light_curve({"mjd": np.repeat(MJD, 2), "flux": np.repeat(FLUX, 2), "colour": ["g", "r"] * 40})
    assert "40 repeat a time" in found.notes[0]


def test_filters_in_columns_of_their_own():
    columns = {"mjd": MJD, "mag_g": changed(MAG * 0 + 18.9, 0, np.nan), "magerr_g": ERROR / 100}
    columns |= {"mag_r": MAG, "magerr_r": ERROR / 200}
    found = read_light_curve(columns)
    assert_the_flare(found)
    assert "only filter r" in found.notes[0] and "errors from 'magerr_r'" in found.notes[0]
    assert read_light_curve(columns, "g").curve.heights == pytest.approx([100])


@pytest.mark.parametrize("place", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("length", ["keyword", "column", "neither"])
def test_timepixr_says_where_in_its_bin_a_time_lies(saved, place, length):
    week = 7 * 86400.0
    columns = {"TIME": (MJD - 56000) * 86400 + (place - 0.5) * week, "RATE": FLUX, "ERROR": ERROR}
    columns |= {"TIMEDEL": np.full(40, week)} if length == "column" else {}
    header = {"MJDREF": 56000.0, "TIMEPIXR": place} | ({"TIMEDEL": week} if length == "keyword" else {})
    assert_the_flare(read_light_curve(saved(columns, "lc.fits", **header)))


def test_counts_in_bins_of_different_lengths():
    columns = {"TIME": [56000.0, 56001, 56004], "TIMEDEL": [1, 3, 2], "COUNTS": [10, 30, 20], "FRACEXP": [1, 1, 0.5]}
    curve = read_light_curve(Table(columns, meta={"TIMEPIXR": 0})).curve
    assert np.array([curve.starts, curve.stops, curve.heights]).T.tolist() == [[56000, 56004, 10], [56004, 56006, 20]]


@pytest.mark.parametrize(
    "fault",
    [
        {"flux_err": changed(ERROR, [5, 20], 1e-3)},
        {"flux_err": changed(ERROR, [5, 20], 0.0)},
        {"flux_err": changed(ERROR, [5, 20], 2.0), "TS": changed(FLUX, [5, 20], 1.4)},
        {"MINUIT Return Code": changed([0] * 40, [5, 20], 102)},
        {"success": changed([True] * 40, [5, 20], False)},
    ],
)
def test_a_failed_fit_is_no_flare_and_no_dip(fault):
    found = read_light_curve(CLEAN | {"flux": changed(FLUX, [5, 20], [900, 1e-3])} | fault)
    if "TS" in fault:  # Only the bright bin contradicts its TS.
        assert found.curve.heights.max() == pytest.approx(300)
    else:
        assert_the_flare(found)
    assert "the fit failed" in found.notes[-1] and found.points.failed[5]


def test_the_repositorys_json_marks_bins_that_did_not_converge(tmp_path):
    fluxes = changed(FLUX, 5, 900)
    content = {
        "flux": np.c_[MET, fluxes].tolist(),
        "flux_error": np.c_[MET, fluxes - 10, fluxes + 10].tolist(),
        "fit_convergence": np.c_[MET, changed([0] * 40, 5, 101)].tolist(),
    }
    (tmp_path / "lc.json").write_text(json.dumps(content))
    assert_the_flare(read_light_curve(tmp_path / "lc.json"))


def test_a_long_run_of_failed_fits_has_no_flux():
    curve = read_light_curve(CLEAN | {"success": changed([True] * 40, slice(3, 9), False)}).curve
    assert curve.at(MJD[[2, 3, 8, 9]]) == pytest.approx([100, 0, 0, 100])


def test_errors_that_are_small_for_good_reason():
    fading = np.geomspace(1e6, 1, 40)
    assert not read_light_curve({"mjd": MJD, "flux": fading, "flux_err": fading / 10}).points.failed.any()
    outburst = {"mjd": MJD, "mag": changed([20.0] * 40, 9, 13.9), "magerr": changed([0.2] * 40, 9, 0.002)}
    assert read_light_curve(outburst).curve.heights.max() == pytest.approx(1e4)


@pytest.mark.parametrize(("cadence", "exposures"), [(3, 1), (20, 1), (3, 4)])
def test_a_bright_night_does_not_last_into_the_seasonal_gap(cadence, exposures):
    season = np.cumsum(np.resize([0.6, 1.0, 1.4], 200 // cadence) * cadence)
    nights = np.concatenate([56000 + season, 56365 + season])
    times = (nights[:, None] + 0.01 * np.arange(exposures)).ravel()
    last = nights[len(season) - 1]
    found = read_light_curve({"mjd": times, "mag": np.where(np.abs(times - last) < 0.5, 16.4, 18.9)})
    assert found.curve.at(last + cadence * np.array([-3, 0, 0.4, 0.7])) == pytest.approx([100, 1000, 1000, 0])
    assert found.curve.uptime.shape == (2, 2) and "1 gap(s)" in found.notes[-1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mjd": MJD, "V": MAG}, "fluxes or magnitudes"),
        ({"mjd": MJD, "a": FLUX, "b": FLUX}, "no column of fluxes or magnitudes"),
        ({"time_min": MJD, "flux": FLUX}, "no time column"),
        (CLEAN | {"is_ul": changed([0] * 40, 4, "maybe")}, "row 5, column 'is_ul'.*neither true nor false"),
        (CLEAN | {"mjd": MJD[::-1], "flux": changed(FLUX, 4, "bright")}, "row 5, column 'flux'.*not a number"),
        (CLEAN | {"success": [False] * 40}, "whose fit failed"),
        (CLEAN | {"is_ul": [True] * 40}, "only upper limits"),
        ({"start": MJD, "stop": MJD + 8, "flux": FLUX}, "overlap, as in row 1 and row 2"),
    ],
)
def test_clear_errors(columns, message):
    with pytest.raises(InputError, match=message):
        read_light_curve(columns)


def test_a_filter_that_cannot_be_chosen_is_an_error():
    with pytest.raises(InputError, match="no column of filters"):
        read_light_curve(CLEAN, filter="g")


def test_a_curve_outside_the_data_names_both_ranges():
    found = read_light_curve(CLEAN)
    found.require_flux_during(np.array([[56200.0, 56400.0]]))
    with pytest.raises(InputError, match=r"55996.50 to 56276.50 \(2012-03-10 .* data from MJD 57000.00 to 57100.00"):
        found.require_flux_during(np.array([[57000.0, 57100.0]]))


def test_the_plot_shows_the_points_and_takes_results_without_them(cone):
    times = cone.seasons[0].uptime[0, 0] + 10 + MJD - MJD[0]
    columns = CLEAN | {"mjd": times, "is_ul": MJD[2] == MJD, "success": MJD[5] != MJD}
    result = nuflare.FlareSearch(cone, "TXS 0506+056", light_curve=columns, gamma=2).fit(intervals=False)

    def drawn():
        figure = Figure()
        draw_followed_curve(figure, result)
        return {line.get_label(): len(line.get_xdata()) for line in figure.axes[0].lines}

    assert drawn().items() >= {"measured": 38, "upper limit": 1, "failed fit": 1, "blocks": 6}.items()
    result.light_curve = {name: result.light_curve[name] for name in ("start", "stop", "flux")}
    assert drawn()["blocks"] == 6 and "measured" not in drawn()


def test_real_curves(real):
    folder = real / "lightcurves"
    # As in release 0.2, with AVX-512 and without it: NumPy's powers differ between them in the last bit.
    assert read_light_curve(folder / "Mrk421_lcr_weekly.csv").fingerprint in ("55a31e71396e2496", "5a765d015981f949")
    assert read_light_curve(folder / "TXS0506_lcr_weekly.json").fingerprint == "a706772ff921b393"
    blazar = read_light_curve(folder / "TXS0506_lcr_3days.json")
    assert blazar.points.failed.sum() == 17 and blazar.curve.heights.max() < 1e-6
    survey = read_light_curve(folder / "atlas_magnitudes.csv")
    assert (len(survey.points.time), survey.points.is_limit.sum()) == (320, 140)
    assert len(read_light_curve(folder / "pks2155_hess_lc.fits").points.time) == 34
    burst = read_light_curve(folder / "bat_231117A_1s.lc").curve
    assert burst.starts[burst.heights.argmax()] % 1 * 86400 == pytest.approx(3 * 3600 + 3 * 60 + 19.5, abs=0.5)


def test_a_column_whose_name_has_mag_in_it_holds_magnitudes():
    heights = read_light_curve({"mjd": [57000, 57001, 57002], "delta_mag": [2.5, 0.0, 2.5]}).curve.heights
    assert heights / heights.max() == pytest.approx([0.1, 1, 0.1])


@pytest.mark.parametrize(("name", "cause"), [("V", "fluxes or magnitudes"), ("log10(flux)", "logarithms")])
def test_a_band_or_a_logarithm_is_not_taken_for_a_flux(name, cause):
    with pytest.raises(nuflare.InputError, match=cause):
        read_light_curve({"mjd": [57000, 57001, 57002], name: [5.0, 3.0, 5.0]})


def test_viziers_limits_of_one_band():
    table = {
        "MJD": 57000 + np.arange(4),
        "Vmag": [13, 13, 15, 15.1],
        "e_Vmag": [0.05] * 4,
        "l_Vmag": [">", ">", "", ""],
    }
    assert "2 upper limit(s)" in read_light_curve(table).notes[1]
