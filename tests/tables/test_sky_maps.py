"""Sky maps as Fermi-GBM, IceCube and the gravitational-wave detectors write them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from messengers import blob, sky_map

from nuflare import InputError
from nuflare.detector.data.positions import separation
from nuflare.tables.sky_maps import read_sky_map

NOON = 57174.5  # 2015-06-01
FERMI_NOON = (NOON - 51910) * 86400 + 3  # three leap seconds after 2001
FERMI_CLOCK = {"MJDREFI": 51910, "MJDREFF": "7.428703703703703e-4", "TIMESYS": "TT"}
ICECAT = "50%(90%) uncertainty location => Change in 2LLH of 22.2(64.2)"
WILKS = "50%(90%) uncertainty location => Change in 2LLH based on Wilks theorem"
RA, DEC = 150.0, 20.0


def distances(nside, order="nested"):
    """Return each pixel's degrees from the source."""
    ra, dec = HEALPix(nside, order).healpix_to_lonlat(np.arange(12 * nside**2))
    return separation(ra.to_value(u.deg), dec.to_value(u.deg), RA, DEC)


def in_layout(layout, of_distance, name, **cards):
    """Return a map of a function of the distance, which has NSIDE 128 near the source."""
    if layout in ("ring", "nested"):
        return sky_map(of_distance(distances(128, layout)), layout, name, **cards)
    is_near = distances(16) < 25
    fine = np.flatnonzero(np.repeat(is_near, 64))
    near = of_distance(distances(128)[fine])
    if layout == "partial":
        return Table({"PIXEL": fine, name: near}, meta={"ORDERING": "NESTED", "NSIDE": 128, **cards})
    coarse = np.flatnonzero(~is_near)
    unique = np.append(4 * 16**2 + coarse, 4 * 128**2 + fine)
    values = np.append(of_distance(distances(16)[coarse]), near)
    return Table({"UNIQ": unique, name: values}, meta={"ORDERING": "NUNIQ", **cards})


def held_within(found, radius):
    return found.probability[separation(found.ra, found.dec, RA, DEC) <= radius].sum()


def small_map(**cards):
    return sky_map(blob(RA, DEC, 20, 4), **cards)


@pytest.mark.parametrize("unit", [0, 1])
@pytest.mark.parametrize("clock", [FERMI_CLOCK, {"TELESCOP": "GLAST"}, {}])
def test_a_burst_is_at_its_trigger_time(tmp_path, unit, clock):
    units = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(small_map())])
    units[0].header.update({"DATE-OBS": "2015-06-01T11:57:45", **clock})
    units[unit].header["TRIGTIME"] = FERMI_NOON
    units.writeto(tmp_path / "map.fit")
    found = read_sky_map(tmp_path / "map.fit")
    assert (found.time - NOON) * 86400 == pytest.approx(0, abs=1e-3)
    assert "from TRIGTIME" in found.notes[0] and not found.is_alert


@pytest.mark.parametrize(
    ("cards", "time"),
    [
        ({"TRIGTIME": FERMI_NOON, "MJD-OBS": NOON - 0.002, **FERMI_CLOCK}, NOON),
        ({"TRIGTIME": "2015-06-01T12:00:00", "DATE-OBS": "2015-06-01T11:57:45"}, NOON),
        ({"TRIGTIME": NOON}, NOON),
        ({"TRIGTIME": 1.2e9, "MJD-OBS": NOON}, NOON),
        ({"EVENTMJD": NOON}, NOON),
        ({"START": "2015-06-01 12:00:00.0"}, NOON),
        ({"DATE-OBS": "2015-06-01", "TIME-OBS": "12:00:00"}, NOON),
        ({"DATE-OBS": "2015-06-01"}, None),
        ({"DATE-OBS": "at 12:00"}, None),
        ({"TRIGTIME": 1.2e9, "DATE-OBS": "2015-06-01T11:57:45"}, None),
        ({"TRIGTIME": 0.0, "INSTRUME": "GBM", "DATE-OBS": "2001-01-01T00:00:00"}, None),
    ],
)
def test_the_time_is_right_or_absent(cards, time):
    assert read_sky_map(small_map(**cards)).time == (time and pytest.approx(time, abs=1e-8, rel=0))


@pytest.mark.parametrize("layout", ["ring", "nested", "partial", "multi-order"])
@pytest.mark.parametrize(("name", "cards"), [("2DLLH", {"COMMENTS": WILKS}), ("2LLH", {}), ("T", {})])
def test_a_likelihood_follows_wilks_theorem_in_every_layout(layout, name, cards):
    found = read_sky_map(in_layout(layout, lambda distance: np.minimum((distance / 2) ** 2, 3000), name, **cards))
    assert found.area_90 == pytest.approx(np.pi * 4.605 * 2**2, rel=0.01)
    assert f"{found.area_90:.1f} deg²" in found.notes[0] and "Wilks" in found.notes[0]


@pytest.mark.parametrize("layout", ["ring", "partial", "multi-order"])
@pytest.mark.parametrize("far_level", [3000, 120])
def test_the_stated_contours_hold_their_probability(tmp_path, layout, far_level):
    def likelihood(distance):
        return np.minimum(64.2 * (distance / 5) ** 2, far_level)

    in_layout(layout, likelihood, "2LLH", COMMENTS=ICECAT).write(tmp_path / "map.fits")
    found = read_sky_map(tmp_path / "map.fits")
    assert held_within(found, 5) == pytest.approx(0.9, abs=0.01)
    assert found.area_90 == pytest.approx(np.pi * 5**2, rel=0.03)
    assert "50% at 22.2 and 90% at 64.2" in found.notes[0]
    if far_level == 3000:
        assert held_within(found, 5 * np.sqrt(22.2 / 64.2)) == pytest.approx(0.5, abs=0.02)


def test_other_levels_than_icecats():
    comment = "90% containment at a change in 2*Delta-LLH of 30"
    found = read_sky_map(in_layout("partial", lambda distance: 30 * (distance / 5) ** 2, "2DLLH", COMMENTS=comment))
    assert held_within(found, 5) == pytest.approx(0.9, abs=0.01)


def test_failed_pixels_have_no_probability():
    table = in_layout("partial", lambda distance: (distance / 2) ** 2, "2DLLH")
    table["2DLLH"][:3] = np.nan, np.inf, -1.6375e30
    found = read_sky_map(table)
    assert found.area_90 == pytest.approx(np.pi * 4.605 * 2**2, rel=0.01)
    assert "3 pixel(s) without a value" in found.notes[0]


@pytest.mark.parametrize("name", ["PROBDENSITY", "PROB", "VALUE"])
def test_a_density_is_not_a_probability_per_pixel(name):
    width = 12  # wide enough to span both orders

    def density(distance):
        return np.exp(-0.5 * (distance / width) ** 2) / (2 * np.pi * np.radians(width) ** 2)

    found = read_sky_map(in_layout("multi-order", density, name, EVENTID=1))
    assert found.area_90 == pytest.approx(np.pi * 4.605 * width**2, rel=0.04)


@pytest.mark.parametrize(
    ("cards", "is_alert"),
    [
        ({"RUNID": 130033, "EVENTID": 50579430, "EVENTMJD": NOON}, True),
        ({"SENDER": "IceCube Collaboration", "MJD-OBS": NOON}, True),
        ({"ORIGIN": "LIGO/Virgo/KAGRA", "EVENTID": "S230518h"}, False),
        ({"INSTRUME": "H1,L1", "OBJECT": "G298048"}, False),
        ({"TELESCOP": "GLAST", "INSTRUME": "GBM"}, False),
        ({}, False),
    ],
)
def test_only_a_neutrinos_map_is_an_alert(cards, is_alert):
    assert read_sky_map(small_map(**cards)).is_alert is is_alert


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (sky_map(np.linspace(0, 1, 48), name="SIGNIFICANCE"), "no column of probabilities"),
        (sky_map(-np.arange(48.0), name="LLH"), "negative"),
        (sky_map(np.arange(48.0), name="2LLH", COMMENTS="50%(90%) at 2LLH of 22.2"), "one level for each contour"),
        (Table({"name": ["a"] * 12}), "holds text"),
    ],
)
def test_clear_errors(table, message):
    with pytest.raises(InputError, match=message):
        read_sky_map(table)


def test_real_maps(real):
    burst = read_sky_map(real / "skymaps/glg_healpix_all_bn180116026.fit.gz")
    assert "2018-01-16 00:36:52.8" in burst.notes[0] and "not used: SIGNIFICANCE" in burst.notes[0]
    merger = read_sky_map(real / "skymaps/GW190412_PublicationSamples.fits")
    assert merger.area_90 == pytest.approx(21, abs=0.5)
    assert not burst.is_alert and not merger.is_alert


def test_a_test_statistic_falls_from_its_peak_as_the_likelihood_rises():
    likelihood = read_sky_map(in_layout("nested", lambda distance: distance**2, "2LLH"))
    statistic = read_sky_map(in_layout("nested", lambda distance: np.maximum(60 - distance**2, 0), "TS"))
    assert held_within(statistic, 2.146) == pytest.approx(held_within(likelihood, 2.146), abs=1e-3)


def test_a_likelihood_whose_name_lacks_the_factor_two_gets_a_doubt():
    assert "double it" in read_sky_map(in_layout("nested", lambda distance: distance**2, "DELTA_LLH")).notes[0]
