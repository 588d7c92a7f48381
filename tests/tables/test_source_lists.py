"""Source lists give the positions, windows, errors and weights that their makers meant, and say how they were read."""

import math

import numpy as np
import pandas
import pytest
from astropy import units as u
from astropy.table import Table
from astropy.time import Time

import nuflare
from nuflare.tables import names
from nuflare.tables.source_lists import read_targets
from nuflare.tables.stack_lists import ListChoices, read_members

DAY = 57174.0  # 2015-06-01
NOON = DAY + 0.5
SECOND = 1 / 86400
WINDOW = ("-500s", "500s")
RADIUS_90 = 2.14597  # σ, of the circle that holds 90% of a Gaussian
BOX = "RA_ERR_PLUS,RA_ERR_MINUS,DEC_ERR_PLUS,DEC_ERR_MINUS"


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "list.txt").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        return tmp_path / "list.txt"

    return save


def members(given, **options):
    return read_members(given, ListChoices(**options))[0]


def notes(given, **options):
    return "\n".join(read_members(given, ListChoices(**options))[1])


def mjds(*values):
    """Compare to a millisecond."""
    return pytest.approx(values, abs=1e-3 * SECOND, rel=0)


def seconds_from(moment, found):
    """Return each window's start and stop, to the millisecond."""
    return np.round((np.column_stack([found.start, found.stop]) - moment) / SECOND, 3).tolist()


HEASARC_ROWS = (
    "|name        |ra        |dec      |trigger_time           |t90    |t90_start|error_radius|",
    "|GRB150601500|10 00 00.0|+20 00 00|2015-06-01 12:00:00.000| 20.000|   -2.000|      4.5000|",
    "|GRB150601501|12 00 00.0|-00 30 00|2015-06-01 12:01:00.000|  2.000|    0.500|      0.0000|",
    "|GRB150601600|13 00 00.0|+10 00 00|2015-06-01 14:24:00.000|   null|     null|      3.0000|",
)
TDAT = (
    "<HEADER>",
    "table_name = heasarc_fermigbrst",
    "field[ra] = float8:.4f_degree [pos.eq.ra] (index) // Right Ascension",
    "field[t90] = float8:.3f_s // Duration",
    "line[1] = name ra dec trigger_time t90 t90_start error_radius",
    "<DATA>",
    "GRB150601500|150|20|57174.5|20|-2|4.5|",
    f"GRB150601501|180|-0.5|{NOON + 60 * SECOND!r}|2|0.5|0|",
    "GRB150601600|195|10|57174.6|||3|",
    "<END>",
)
HEASARC_FORMS = {
    "browse": ("Results from heasarc_fermigbrst: Fermi GBM Bursts", "Coordinate system:  Equatorial", *HEASARC_ROWS),
    "footer": (*(row.strip("|") for row in HEASARC_ROWS), "", "Number of rows:    3", "Number of columns: 7", ""),
    "batch": ("BatchStart", *HEASARC_ROWS, "BatchEnd"),
    "spreadsheet": (*(row.strip("|").replace("|", ",") for row in HEASARC_ROWS), "Number of rows: 3,,,,,,"),
    "tdat": TDAT,
}


@pytest.mark.parametrize("form", HEASARC_FORMS)
def test_heasarcs_tables(saved, form):
    path = saved(*HEASARC_FORMS[form])
    found = members(path)
    assert (found.ra.tolist(), found.dec.tolist()) == ([150, 180], [20, -0.5])
    assert seconds_from(NOON, found) == [[-2, 18], [60.5, 62.5]]
    assert found.position_error.tolist() == [4.5, 0] and not found.extension.any()
    assert np.isnan(found.alert_radius).all()
    assert "1 source(s) without a duration" in notes(path) and "systematic error of about 3.7°" in notes(path)
    assert "end early" not in notes(path) and "its footer" not in notes(path)
    assert [target.window for target in read_targets(path)[0]] == list(zip(found.start, found.stop, strict=True))


def test_a_footer_that_counts_more_rows_is_noted(saved):
    assert "has 3 rows, although its footer counts 9" in notes(saved(*HEASARC_ROWS, "Number of rows: 9"))


def test_heasarcs_swift_catalogue_has_its_own_meanings(saved):
    path = saved(
        "name|ra|dec|pos_err|start_time|stop_time|duration|trigger_time|bat_t90",
        "GRB 150601A|150|20|3.6|2015-06-01 12:02:00|2015-06-09 00:00:00|7.5|2015-06-01 12:00:00|30",
    )
    assert seconds_from(NOON, members(path)) == [[0, 30]]
    assert members(path).position_error == pytest.approx([0.001])


def test_gbms_trigger_time_goes_before_the_start_of_its_data(saved):
    path = saved("trigger_name,ra,dec,time,trigger_time", "bn150601500,150,20,2015-06-01 11:57:45,2015-06-01 12:00:00")
    assert members(path, window=WINDOW).time == mjds(NOON)


SWIFT = (
    "GRB\tTime [UT]\tBAT RA (J2000)\tBAT Dec (J2000)\tBAT 90% Error Radius [arcmin]\tBAT T90 [sec]\t"
    "BAT Fluence (15-150 keV) [10^-7 erg/cm^2]\tXRT RA (J2000)\tXRT Dec (J2000)\tOther Observatory Detections",
    "150601A\t12:00:00\t150.0\t20.0\t3.0\t~2.5\t4\tn/a\tn/a",
    "150601B\t12:10:00.5\tn/a\tn/a\tn/a\t10\t6\t12:00:00.00\t-00:30:00.0",
    "150602A\tn/a\t10.0\t5.0\t1.0\t8\t1\tn/a\tn/a",
    "150603\t01:00:00\t20.0\t6.0\t1.0\t>300\t1\tn/a\tn/a\tFermi (GBM), NOT",
)


def test_swifts_table(saved):
    found = members(saved(*SWIFT), weight_column="BAT Fluence")
    assert found.names.tolist() == ["150601A", "150601B"] and found.weight.tolist() == [4, 6]
    assert (found.ra.tolist(), found.dec.tolist()) == ([150, 180], [20, -0.5])
    assert seconds_from(NOON, found) == [[0, 2.5], [600.5, 610.5]]
    assert found.position_error == pytest.approx([0.05 / RADIUS_90, 0], rel=1e-5)
    assert "3 row(s) end early" in notes(saved(*SWIFT)) and "1 source(s) without a time of day" in notes(saved(*SWIFT))
    assert members(saved(*SWIFT), window=(0, 7)).start[2:] == mjds(DAY + 1, DAY + 2 + 1 / 24)


def test_a_row_that_lacks_an_inner_cell_or_was_cut_off_is_refused(saved):
    with pytest.raises(nuflare.InputError, match="line 3: 4 values where the table has 5"):
        members(saved("name,ra,dec,z,kind", "A,150,20,0.1,TDE", "B,30,0.2,TDE", "C,10,20,0.3,SN"))
    path = saved()
    path.write_text("name,ra,dec,z\nA,150,20,0.1\nC,10,20,0.3\nB,30,4")
    with pytest.raises(nuflare.InputError, match="line 4: 3 values"):
        members(path)


def test_an_event_list_still_refuses_short_rows(saved):
    with pytest.raises(nuflare.InputError, match="line 3: 2 values where the table has 3"):
        nuflare.fit_table(saved("mjd,sob,energy", "1,2,3", "2,1", "3,1,7"))


def test_a_row_of_totals_is_no_source(saved):
    assert members(saved("name,ra,dec", "A,100,20", "B,30,10", "Total,130,30")).names.tolist() == ["A", "B"]


def test_chimes_catalogue(saved):
    path = saved(
        "tns_name,ra,ra_err,dec,dec_err,fluence,sub_num,mjd_400,mjd_400_err,mjd_inf,excluded_flag",
        "FRB20150601A,150,0.1,80,0.7,4.1,0,57174.5002,1e-9,57174.5,0",
        "FRB20150601A,150,0.1,80,0.7,4.1,1,57174.5002001,1e-9,57174.5000001,0",
        "FRB20150602A,30,-9999,10,0.2,2.0,0,57175.2503,1e-9,57175.25,1",
    )
    found = members(path, window=("-1s", "1s"))
    assert found.names.tolist() == ["FRB20150601A", "FRB20150602A"] and found.time == mjds(NOON, DAY + 1.25)
    assert found.position_error == pytest.approx([0.5, 0.2]) and np.isnan(found.alert_radius).all()
    assert all(word in notes(path, window=WINDOW) for word in ("'mjd_400'", "'fluence'", "'excluded_flag'"))
    assert members(path, window=WINDOW, time_column="mjd_400").time == mjds(57174.5002, 57175.2503)
    assert [(one.region, one.alert_time) for one in read_targets(path)[0]] == [(None, None)] * 2


TNS_FORMS = {
    "search": (
        '"ID","Name","RA","DEC","End Prop. Period","Discovery Filter","Discovery Date (UT)","Remarks"',
        '"7","2015aa","10:00:00.000","+20:00:00.00","2016-01-01","r","2015-06-01 12:00:00.000","seen,\nand lost"',
    ),
    "all objects": (
        "2015-06-01 00:00:00 - 23:59:59",
        '"objid","name","ra","declination","discoverydate","time_received","creationdate","lastmodified"',
        '"7","2015aa","150","20","2015-06-01 12:00:00.000","2015-06-02 01:00:00","2015-06-02 01:00:05","2016-01-01"',
    ),
}


@pytest.mark.parametrize("form", TNS_FORMS)
def test_exports_of_the_transient_name_server(saved, form):
    found = members(saved(*TNS_FORMS[form]), window=(-1, 30))
    assert (found.names[0], found.ra[0], found.dec[0]) == ("2015aa", 150, 20)
    assert (found.start[0], found.stop[0]) == mjds(NOON - 1, NOON + 30)
    assert "has times, which were not used" in notes(saved(*TNS_FORMS[form]))


def flarestack_list(folder, times):
    times = np.array(times, float)
    columns = {"ra_rad": [1.0, 2.0], "dec_rad": [0.1, -0.2], "base_weight": [1.0, 8.0], "distance_mpc": [1.0, 2.0]}
    columns |= {"ref_time_mjd": times, "start_time_mjd": times - 50, "end_time_mjd": times + 100}
    np.save(folder / "list.npy", Table(columns).as_array())
    return folder / "list.npy"


@pytest.mark.parametrize("placeholder", [55800.4164699, 0, math.nan])
def test_flarestacks_placeholders_leave_its_sources_steady(tmp_path, placeholder):
    path = flarestack_list(tmp_path, [placeholder] * 2)
    found = members(path)
    assert found.ra == pytest.approx(np.degrees([1, 2])) and found.weight.tolist() == [1, 2]
    assert np.isinf([found.start, found.stop]).all() and np.isnan(found.time).all()
    assert [target.window for target in read_targets(path)[0]] == [None, None]


def test_flarestacks_real_times_are_used(tmp_path):
    assert members(flarestack_list(tmp_path, [56000, 56100])).start.tolist() == [55950, 56050]
    shared = flarestack_list(tmp_path, [56000, 56000])
    assert "placeholders" in notes(shared) and "placeholders" in notes(shared, window=WINDOW)
    assert members(shared, time_column="ref_time_mjd").start.tolist() == [55950, 55950]
    assert members(shared, weight_column="base_weight").weight.tolist() == [1, 8]


def test_grbwebs_bursts_without_an_error(saved):
    path = saved(
        "# GRB_name GRB_name_Fermi T0 ra decl pos_error T90 T90_start 'T100' GBM_located mjd (T0)",
        "GRB150601A GRB150601500 12:00:00 150 20 -999 10 12:00:02 12 True 57174.5",
        "GRB150601B None 12:00:00 160 20 -999 10 12:00:00 10 False 57174.5",
        "GRB150601C* GRB150601500 12:00:00 170 20 7.5 10 12:00:00 10 True 57174.5",
    )
    assert members(path).position_error.tolist() == [5, 0, 7.5]
    assert seconds_from(NOON, members(path)) == [[0, 12], [0, 10], [0, 10]]
    assert "1 burst(s) that GBM located have no error" in notes(path) and "systematic" not in notes(path)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("date,UT", "2015-06-01,12:00:00"),
        ("Date,Time", "1 June 2015,12:00"),
        ("time,date", "12:00:00 PM,2015/06/01"),
        ("Date,Time (UTC)", "2015-06-01 00:00:00,12:00:00Z"),
        ("obs_date,obs_time", "20150601,12h00m00s"),
        ("date,trigger_time", "150601,12:00:00.000"),
        ("mjd,UT", "57174,12:00:00"),
        ("date,time [s]", "2015-06-01,43200"),
        ("date,UT [h]", "2015-06-01,12"),
        ("GRB,T0", "150601A,12:00:00"),
        ("name,Time UT", "GRB 150601A,12:00:00"),
        ("trigger_name,UT", "bn150601500,12:00:00"),
        ("name", "GW150601_120000"),
        ("date", "2015-06-01.5"),
        ("date,trigger_time", "2015-06-01,2015-06-01T12:00:00"),
        ("date,mjd", "01/06/2015,57174.5"),
        ("mjd,peak_mjd", "57174.5,57190"),
        ("explosion_jd", "2457175.0"),
        ("Trig_time_met,Trig_time_UTC", "454852814.2,2015-06-01T12:00:00"),
        ("Time [UT]", "2015-06-01 12:00:00"),
    ],
)
def test_every_way_to_write_noon(saved, header, cells):
    path = saved(f"ra,dec,{header}", f"150,20,{cells}")
    assert seconds_from(NOON, members(path, window=WINDOW)) == [[-500, 500]]
    assert [read_targets(path, ListChoices(window=WINDOW))[0][0].time] == mjds(NOON)


def test_times_in_python_objects_and_spreadsheets(tmp_path):
    place = {"ra": [150.0, 160.0], "dec": [20.0, 20.0]}
    moments = Time([NOON, NOON + 1], format="mjd")
    days = pandas.to_datetime(["2015-06-01", "2015-06-02"])
    apart = pandas.DataFrame(place | {"date": days, "UT": [pandas.Timestamp("12:00").time()] * 2})
    apart.to_excel(tmp_path / "list.xlsx", index=False)
    together = pandas.DataFrame(place | {"discovery_date": pandas.to_datetime(moments.isot)})
    for given in (Table(place | {"trigger_time": moments.tt}), together, apart, tmp_path / "list.xlsx"):
        assert members(given, window=WINDOW).time == mjds(NOON, NOON + 1)


def test_the_finer_of_two_columns_that_agree_is_used(saved):
    path = saved("ra,dec,mjd,trigger_time", "150,20,57174.51,2015-06-01 12:10:00")
    assert members(path, window=WINDOW).time == mjds(NOON + 600 * SECOND)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("discovery_date,peak_mjd", "2015-06-01 12:00,57190.2", "could each be the time.*--time-column"),
        ("mjd,trigger_time", "57174.5,2015-06-03 12:00:00", "could each be the time.*line 2.*--time-column"),
        ("date,UT,peak_time", "2015-06-01,12:00:00,13:00:00", "could each be the time of day.*--time-column"),
        ("date,time", "2015-06-01,43200", "--time-column"),
        ("date,UT", "2015-06-01,0.5", "line 2, column 'UT'.*hours, seconds or a part of a day"),
        ("date,UT", "2015-06-01,25:00:00", "line 2, column 'UT'.*not a time of day"),
        ("date,Time (PST)", "2015-06-01,12:00:00", "must be in UTC"),
        ("name,time", "GRB150601A,56000", "years from the dates in the names"),
        ("UT", "12:00:00", "no column or name gives the date"),
        ("date", "2015-06-01", "no source with a time of day.*--time-column"),
        ("name", "GRB 150601A", "no source with a time of day"),
        ("date", "42156.5", "spreadsheet's serial number"),
        ("trigger_time", "454852803.0", "neither a date nor an MJD"),
        ("name", "Crab", "no time column.*--time-column"),
    ],
)
def test_doubtful_times_are_refused_only_where_they_are_needed(saved, header, cells, message):
    path = saved(f"ra,dec,{header}", f"150,20,{cells}")
    with pytest.raises(nuflare.InputError, match=f"list.txt.*{message}"):
        members(path, window=WINDOW)
    assert members(path).start.tolist() == [-math.inf]


def test_the_time_column_can_be_chosen(saved):
    path = saved(
        "name,ra,dec,first_date,peak_date,UT,peak_time,last_mjd",
        "GRB150605250,150,20,2015-06-01,2015-06-03,12:00:00,18:00:00,57190.25",
    )
    expected = {"last_mjd": 57190.25, "8": 57190.25, "peak_date,peak_time": DAY + 2.75, "first_date, UT": NOON}
    for chosen, time in expected.items():
        assert members(path, window=WINDOW, time_column=chosen).time == mjds(time)
        assert read_targets(path, ListChoices(window=(0, 1), time_column=chosen))[0][0].window == mjds(time, time + 1)
    path = saved("name,ra,dec,mjd", "GRB150605250,150,20,57190.25")
    assert members(path, window=WINDOW, time_column="name").time == mjds(DAY + 4.25)
    assert members(saved("ra,dec,mjd,time", "150,20,57174,12.5"), window=WINDOW, time_column="mjd").time == mjds(DAY)
    with pytest.raises(nuflare.InputError, match="no column 'when'"):
        members(path, time_column="when")


def test_a_gbm_name_gives_the_time_to_43_seconds(saved):
    path = saved("trigger_name,ra,dec,t90,t90_start", "bn150601500,150,20,2,-1")
    assert seconds_from(NOON, members(path, window=WINDOW)) == [[-500, 500]]
    assert seconds_from(NOON, members(path)) == [[-44.2, 44.2]]
    assert seconds_from(NOON, members(path, window=("-10s", "60s"))) == [[-53.2, 103.2]]
    assert "±43 s" in notes(path, window=WINDOW) and "widened" in notes(path)


def test_dates_in_names(saved):
    path = saved("GRB,ra,dec", "970228,75,12", "80319,218,36", "221009A,288,20", "unnamed,10,10")
    assert members(path, window=(0, 1)).start.tolist() == Time(["1997-02-28", "2008-03-19", "2022-10-09"]).mjd.tolist()
    assert "3 source(s) have a date but no time of day" in notes(path, window=(0, 1))


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("t90_start", "-50"),
        ("T90_start [ms]", "-50000"),
        ("T90_start", "23:59:20"),
        ("t90_start", "2015-05-31T23:59:20"),
        ("t90_start", repr(DAY - 40 * SECOND)),
    ],
)
def test_a_t90_opens_at_its_own_start(saved, header, start):
    path = saved(f"ra,dec,time,t90,{header}", f"150,20,2015-06-01T00:00:10,60,{start}")
    assert seconds_from(DAY, members(path)) == [[-40, 20]]
    assert seconds_from(DAY, members(path, window=WINDOW)) == [[-490, 510]]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("mjd,tstart [s],tstop [s]", "57174.0,-40,20"),
        ("date,start,stop", "2015-05-31,23:59:20,00:00:20"),
        ("date,start_time,t90", "2015-05-31,23:59:20,60"),
    ],
)
def test_starts_and_stops_that_hold_no_date(saved, header, cells):
    assert seconds_from(DAY, members(saved(f"ra,dec,{header}", f"150,20,{cells}"))) == [[-40, 20]]


def test_offsets_need_a_unit(saved):
    with pytest.raises(nuflare.InputError, match="'tstart' holds no dates"):
        members(saved("ra,dec,mjd,tstart,tstop", "150,20,57174.5,-5,20"))


def test_an_mjd_in_single_precision_is_noted():
    assert "single precision" in notes({"ra": [150], "dec": [20], "mjd": np.float32([57174.3])}, window=WINDOW)


def test_a_bursts_duration_needs_a_unit(saved):
    with pytest.raises(nuflare.InputError, match="seconds or in days"):
        members(saved("name,ra,dec,mjd,duration", "GRB150601A,150,20,57174.5,20"))
    assert seconds_from(NOON, members(saved("ra,dec,mjd,duration [s]", "150,20,57174.5,20"))) == [[0, 20]]
    assert members(saved("name,ra,dec,mjd,duration", "Mrk 421,150,20,57174.5,20")).stop.tolist() == [NOON + 20]


@pytest.mark.parametrize(
    ("header", "cells", "sigma"),
    [
        ("ra_err,dec_err", "5,5", 5),
        ("ra_err,dec_err", "1,7", 5),
        ("dec_err", "2", 2),
        ("e_RAJ2000 [arcsec],e_DEJ2000 [arcsec]", "36,36", 0.01),
        ("RA_err [s],Dec_err [arcsec]", "4.8,36", 0.01),
        ("ra_err_90,dec_err_90", "1.64485,1.64485", 1),
        ("ra_err (3 sigma),dec_err (3 sigma)", "6,6", 2),
        ("pos_error", "2", 2),
        ("pos_err_arcmin", "30", 0.5),
        ("pos_err (90% CL)", f"{RADIUS_90}", 1),
        ('"error_radius (arcmin, 90%)"', f"{60 * RADIUS_90}", 1),
        ("Error50 [arcmin],Error90 [arcmin]", f"10,{60 * RADIUS_90}", 1),
        ("Conf_95_Radius", "2.44775", 1),
        ("r68", "1.50959", 1),
        ("t90_error", "3", 0),
        (BOX, f"{3 * RADIUS_90},{RADIUS_90},{RADIUS_90},-{RADIUS_90}", 1),
    ],
)
def test_errors_become_a_gaussian_sigma(saved, header, cells, sigma):
    found = members(saved(f"ra,dec,{header}", f"150,60,{cells}"))
    assert found.position_error == pytest.approx([sigma], rel=1e-5) and found.extension.tolist() == [0]


def test_errors_with_stored_units_and_a_size():
    found = members(Table({"ra": [150], "dec": [20], "pos_err": [6] * u.arcmin, "extension": [2] * u.deg}))
    assert (found.position_error[0], found.extension[0]) == pytest.approx((0.1, 2))


def test_errors_beside_sexagesimal_positions_need_a_unit(saved):
    path = saved("ra,dec,ra_err,dec_err", "10:00:00,+20:00:00,3,3")
    with pytest.raises(nuflare.InputError, match=r"degrees or in seconds.*--angle-unit"):
        members(path)
    assert members(path, angle_unit="deg").position_error == pytest.approx([3])


@pytest.mark.parametrize(
    ("header", "name", "cells", "radius"),
    [
        (BOX, "first", "1,3,1,2", 3),
        (BOX, "IC150601A", "1,3,1,2", 3),
        ("pos_err", "IceCube-150601A", "2", 2),
        (BOX, "GRB150601A", "1,3,1,2", math.nan),
        (f"{BOX},t90", "first", "1,3,1,2,20", math.nan),
        ("ra_err,dec_err", "first", "1,2", math.nan),
    ],
)
def test_only_neutrinos_are_alerts(saved, header, name, cells, radius):
    path = saved(f"name,ra,dec,mjd,{header}", f"{name},150,20,57174.5,{cells}")
    assert members(path, window=WINDOW).alert_radius == pytest.approx([radius], nan_ok=True)
    assert read_targets(path)[0][0].alert_time == (None if math.isnan(radius) else NOON)


def test_weights_as_fluxes_or_fluences(saved):
    path = saved("ra,dec,mjd,t90,decay [s],fluence", "150,20,57174.5,10,,6", "160,20,57175.5,40,,12")
    assert members(path, weight_column="fluence").weight.tolist() == [6, 12]
    assert "--weights-are fluence" in notes(path, weight_column="fluence")
    for options in ({}, {"window": WINDOW}, {"decay": "2d"}):
        found = members(path, weight_column="fluence", weights_are="fluence", **options)
        assert found.weight * np.minimum(found.stop - found.start, found.decay) == pytest.approx([6, 12])
    equal = members(path, weights_are="fluence").weight
    assert equal[0] / equal[1] == pytest.approx(4, rel=1e-6)
    assert members(path, weight_column="fluence", weights_are="fluence", steady=True).weight.tolist() == [6, 12]
    with pytest.raises(nuflare.InputError, match="flux or fluence"):
        ListChoices(weights_are="counts")


def test_the_first_note_says_how_the_list_was_read(saved):
    path = saved(
        "name,ra,dec,date,UT,t90,r90 [arcmin],w,peak_mjd,ang_err,flux,flux_err,is_good,host",
        "A,150,20,2015-06-01,12:00:00,20,3,2,57180,1,5,1,0,NGC 1",
    )
    first, unused = read_members(path, ListChoices(weight_column="w"))[1]
    assert first == (
        f"{path} was read as 1 source(s): positions from 'ra', 'dec' (deg); times from the date in 'date' and the UTC "
        "time of day in 'UT'; windows that last 't90' (s) from those; weights 'w', each a relative flux; "
        "position errors from 'r90 [arcmin]' (arcmin, as a 90% radius)."
    )
    assert all(f"like {kind}" in unused for kind in ("times, 'peak_mjd' (", "errors, 'ang_err';", "weights, 'flux' ("))
    assert "like flags, 'is_good'" in unused and "host" not in unused
    assert "windows from -500 s to +2 h of those" in read_targets(path, ListChoices(window=("-500s", "2h")))[1][0]


def test_the_edges_of_a_bin_are_no_times_in_minutes():
    assert names.split_unit("TIME_MIN") == ("timemin", "") and names.split_unit("time [min]") == ("time", "min")
    assert names.rank("TIME_MIN", "time") is None and names.rank("time [min]", "start") is None
    assert None not in (names.rank("TIME_MIN", "start"), names.rank("time_max", "stop"))


@pytest.mark.parametrize(
    ("file", "count", "name", "moment"),
    [
        ("catalogues/fermigbrst.txt", 2586, "bn080714086", "2008-07-14 02:03:50.4"),
        ("catalogues/swift_grb_table.txt", 393, "241128A", "2024-11-28 16:14:34"),
        ("catalogues/chimefrbcat1.csv", 536, "FRB20180725A", "2018-07-25 17:59:24.452"),
        ("catalogues/grbweb_Summary_table.txt", 8512, "GRB240821A", "2024-08-21 18:36:02"),
        ("catalogues/flarestack_IIn.npy", 15, "SN2008S", "2008-02-01"),
        ("icecube/icecat1.csv", 348, "IC110514A", "2011-05-14 01:32:22.654"),
    ],
)
def test_real_lists(real, file, count, name, moment):
    found = members(real / file, window=WINDOW)
    assert len(found.ra) == count and found.time[found.names == name] == mjds(Time(moment).mjd)
    assert np.isfinite(found.alert_radius).all() == ("icecat" in file)


def test_a_time_scale_in_the_header_is_converted_and_a_zone_refused(saved):
    assert members(saved("ra,dec,MJD (TT)", f"150,20,{NOON}"), window=WINDOW).time == mjds(NOON - 67.184 * SECOND)
    assert members(saved("ra,dec,time (JST)", "150,20,2015-06-01 21:00+09:00"), window=WINDOW).time == mjds(NOON)
    for header in ("time (JST)", "Date (Beijing)", "time [UTC+8]"):
        with pytest.raises(nuflare.InputError, match="is not UTC"):
            members(saved(f"ra,dec,{header}", "150,20,2015-06-01 21:00:00"), window=WINDOW)
