"""Sources that neutrino astronomers look at, under their usual names."""

import difflib
import re
from typing import NamedTuple

from nuflare.errors import InputError


class Known(NamedTuple):
    name: str
    ra: float  # J2000 degrees; of an extended source, its middle
    dec: float
    aliases: str = ""  # separated by commas


KNOWN_SOURCES = (
    # Blazars
    Known("TXS 0506+056", 77.3582, 5.69314, "TXS 0506, TXS"),
    Known("PKS 1424+240", 216.7516, 23.8000),
    Known("GB6 J1542+6129", 235.7373, 61.4987),
    Known("PKS 1502+106", 226.1041, 10.4942, "OR 103"),
    Known("PKS 0735+178", 114.5308, 17.7053, "PKS 0735+17"),
    Known("PKS 1424-418", 216.9846, -42.1054, "PKS B1424-418"),
    Known("PKS 1741-038", 265.9952, -3.8346, "PKS 1741-03"),
    Known("PKS 1413+135", 213.9951, 13.3399),
    Known("PKS 0502+049", 76.3466, 4.9952),
    Known("PKS 0235+164", 39.6622, 16.6165, "AO 0235+164"),
    Known("PKS 0537-441", 84.7098, -44.0858),
    Known("PKS 1441+25", 220.9871, 25.0290),
    Known("PKS 1510-089", 228.2106, -9.1000),
    Known("PKS 1830-211", 278.4162, -21.0611),
    Known("PKS 2005-489", 302.3558, -48.8316),
    Known("PKS 2155-304", 329.7169, -30.2256),
    Known("PKS 2233-148", 339.1420, -14.5562),
    Known("Mrk 421", 166.1138, 38.2088),
    Known("Mrk 501", 253.4676, 39.7602),
    Known("Mrk 180", 174.1100, 70.1576),
    Known("1ES 0229+200", 38.2026, 20.2882),
    Known("1ES 0647+250", 102.6937, 25.0499),
    Known("1ES 1011+496", 153.7672, 49.4335, "1H 1013+498"),
    Known("1ES 1959+650", 299.9994, 65.1485),
    Known("1ES 2344+514", 356.7702, 51.7050),
    Known("3C 66A", 35.6650, 43.0355),
    Known("3C 273", 187.2779, 2.0524),
    Known("3C 279", 194.0465, -5.7893),
    Known("3C 454.3", 343.4906, 16.1482),
    Known("4C +01.02", 17.1615, 1.5834),
    Known("4C +21.35", 186.2269, 21.3796, "PKS 1222+216"),
    Known("4C +38.41", 248.8146, 38.1346),
    Known("4C +55.17", 149.4091, 55.3827),
    Known("B2 1215+30", 184.4670, 30.1168, "ON 325, 1ES 1215+303"),
    Known("B2 1520+31", 230.5416, 31.7373),
    Known("B3 0609+413", 93.2133, 41.3771),
    Known("BL Lac", 330.6804, 42.2778, "BL Lacertae"),
    Known("CTA 102", 338.1517, 11.7308),
    Known("H 1426+428", 217.1359, 42.6725),
    Known("MG3 J225517+2409", 343.8141, 24.1698),
    Known("OJ 287", 133.7036, 20.1085),
    Known("OT 081", 267.8867, 9.6502, "PKS 1749+096"),
    Known("PG 1553+113", 238.9294, 11.1901),
    Known("S5 0716+71", 110.4727, 71.3434, "S5 0716+714"),
    Known("Ton 599", 179.8826, 29.2455),
    Known("TXS 0518+211", 80.4415, 21.2143, "VER J0521+211"),
    Known("W Comae", 185.3820, 28.2329, "W Com, ON 231"),
    # Other galaxies
    Known("NGC 1068", 40.6696, -0.0133, "M77"),
    Known("NGC 1275", 49.9507, 41.5117, "3C 84, Perseus A, Per A"),
    Known("NGC 253", 11.8881, -25.2882),
    Known("NGC 3079", 150.4908, 55.6797),
    Known("NGC 4151", 182.6357, 39.4057),
    Known("NGC 4388", 186.4448, 12.6621),
    Known("NGC 4945", 196.3645, -49.4682),
    Known("NGC 7469", 345.8151, 8.8740),
    Known("CGCG 420-015", 73.3573, 4.0616),
    Known("Circinus Galaxy", 213.2915, -65.3392, "Circinus"),
    Known("Cen A", 201.3651, -43.0191, "Centaurus A, NGC 5128"),
    Known("Cyg A", 299.8682, 40.7339, "Cygnus A"),
    Known("M87", 187.7059, 12.3911, "NGC 4486, Virgo A"),
    Known("M82", 148.9685, 69.6797, "NGC 3034"),
    Known("M31", 10.6847, 41.2688, "Andromeda, NGC 224"),
    Known("M33", 23.4621, 30.6602, "NGC 598"),
    Known("Arp 220", 233.7385, 23.5032),
    Known("IC 310", 49.1791, 41.3250),
    Known("LMC", 80.8942, -69.7561, "Large Magellanic Cloud"),
    Known("SMC", 13.1867, -72.8286, "Small Magellanic Cloud"),
    # Transients
    Known("AT2019dsg", 314.2624, 14.2045),
    Known("AT2019fdr", 257.2786, 26.8557),
    Known("GRB 221009A", 288.2646, 19.7734),
    Known("GW170817", 197.4504, -23.3815, "AT2017gfo, GRB 170817A"),
    Known("SN 1987A", 83.8666, -69.2698),
    Known("SN 2023ixf", 210.9107, 54.3117),
    # In the Galaxy
    Known("Crab", 83.6331, 22.0145, "Crab Nebula, Crab Pulsar, M1"),
    Known("Sgr A*", 266.4168, -29.0078, "Sagittarius A*, Sgr A, Galactic Centre, Galactic Center"),
    Known("Cas A", 350.8500, 58.8150, "Cassiopeia A"),
    Known("Tycho", 6.3396, 64.1408),
    Known("IC 443", 94.2500, 22.5700),
    Known("RX J1713.7-3946", 258.3900, -39.7600),
    Known("Vela", 128.8361, -45.1764, "Vela Pulsar"),
    Known("Vela X", 128.7500, -45.6000),
    Known("Geminga", 98.4756, 17.7703),
    Known("PSR J0030+0451", 7.6143, 4.8610),
    Known("MGRO J1908+06", 286.9800, 6.2700),
    Known("MGRO J2019+37", 304.8500, 36.8000),
    Known("Gamma Cygni", 305.5600, 40.2600),
    Known("Cyg X-1", 299.5903, 35.2016, "Cygnus X-1"),
    Known("Cyg X-3", 308.1074, 40.9578, "Cygnus X-3"),
    Known("SS 433", 287.9565, 4.9827),
    Known("LS 5039", 276.5627, -14.8484),
    Known("LS I +61 303", 40.1319, 61.2293),
    Known("V4641 Sgr", 274.8401, -25.4072),
    Known("Eta Carinae", 161.2648, -59.6845, "Eta Car"),
    Known("RS Oph", 267.5548, -6.7079, "RS Ophiuchi"),
)


def _spelling(name: str) -> str:
    plain = re.sub(r"[\s_]", "", name.lower().replace("−", "-").replace("–", "-"))
    return re.sub("^messier", "m", re.sub("^(markarian|mkn)", "mrk", plain))


_BY_SPELLING = {
    _spelling(name): known for known in KNOWN_SOURCES for name in (known.name, *known.aliases.split(",")) if name
}


def look_up(name: str) -> Known:
    if known := _BY_SPELLING.get(_spelling(name)):
        return known
    near = dict.fromkeys(_BY_SPELLING[match].name for match in difflib.get_close_matches(_spelling(name), _BY_SPELLING))
    hint = f"Did you mean {' or '.join(near)}? Otherwise give" if near else "Give"
    raise InputError(f"unknown source {name!r}. {hint} its RA and Dec.")
