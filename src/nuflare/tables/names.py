"""The names under which tables hold each quantity, and the units in their headers."""

import re

from nuflare.units.names import UNITS, standard_unit

# Most telling first. Compared in lower case, without punctuation.
_SPELLINGS = {
    "time": "mjd timemjd mjdtime eventmjd mjdutc tmjd jd timejd time t eventtime arrivaltime times toa met timeutc "
    "utc datetime timestamp isot dateobs date juliandate reftime reftimemjd mjdt0",
    "start": "mjdstart starttimemjd startmjd jdstart start tstart starttime timestart goodtstart "
    "goodstart runstart begin from timemin",
    "stop": "mjdstop endtimemjd stopmjd mjdend endmjd jdstop stop tstop stoptime timestop goodtstop goodtend goodstop "
    "runstop runend end tend endtime to timemax",
    "duration": "duration length dur dt",
    "trigger": "triggertime trigtime triggermjd mjdtrigger ttrigger trigtimeutc triggertimeutc t0 t0mjd",
    "burst": "t100 t90 batt90 gbmt90",
    "t90_start": "t90start t90startmjd startt90 t05",
    "t100_start": "t100start",
    "decay": "decay decaytime tau",
    "position_error": "poserror poserr positionerror errorradius errrad positionerr positionuncertainty "
    "errradius locerr locerror localizationerror baterrorradius batposerr imagepositionerr",
    "ra_error": "raerr raerror eraj2000 era eradeg errra errorra raunc rauncertainty sigmara rasigma",
    "dec_error": "decerr decerror edej2000 edec ede ededeg errdec errordec decunc decuncertainty sigmadec decsigma "
    "declerr deerr",
    "extension": "extension",
    "distance": "distance distancempc dist",
    "flux": "flux photonflux energyflux rate value",
    "flux_error": "fluxerror fluxerr photonfluxerror energyfluxerror rateerror rateerr error err",
    "limit": "isul upperlimit ul",
    "livetime": "livetime live lt ontime",
    "good": "goodi3 good isgood goodrun",
    "chip": "ccdid ccdnr tmnr ccd chip",
    "channel": "pi pha",
    "binned": "rate counts countrate netrate flux",
    "background": "background bkg bg b",
    "exposure": "exposure acceptance area aeff a",
    "value": "value rate counts",
    "weight": "sob soverb sb signaloverbackground weight weights w",
    "probability": "srcprob sourceprobability probability prob psrc",
    "ra": "ra raj2000 ra2000 raicrs rightascension alpha raground",
    "dec": "dec decj2000 dej2000 dec2000 de decl deicrs decicrs declination delta decground",
    "log_e": "loge log10egev log10e logenergy log10energy log10ereco log10",
    "energy": "energy",
    "ang_err": "angerr angularerror angerror sigma unc beta err error",
    "name": "name sourcename grbname source srcname object objectname mainid designation tnsname grb frb "
    "frbname triggername grbnamefermi id",
    "true_e": "truee trueenergy",
    "true_ra": "truera",
    "true_dec": "truedec",
    "ow": "ow mcweight",
    "ra_plus": "raerrplus raerrorplus",
    "ra_minus": "raerrminus raerrorminus",
    "dec_plus": "decerrplus decerrorplus",
    "dec_minus": "decerrminus decerrorminus",
}
SPELLINGS = {quantity: names.split() for quantity, names in _SPELLINGS.items()}
TRUE_WORDS, FALSE_WORDS = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_LOWER_EDGE = re.compile(r"time[\s_.-]min", re.IGNORECASE)  # GADF's start of a bin, and no time in minutes


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as `RA [deg]`, `RA (deg)`, `RA/deg` or `ra_deg` into its plain name and its unit."""
    if match := re.fullmatch(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]", header.strip()):
        unit = "utc" if plain(match[2]) == "ut" else standard_unit(match[2])
        return plain(match[1]), "" if plain(unit) in ("j2000", "icrs") else unit
    if _LOWER_EDGE.fullmatch(header.strip()):
        return plain(header), ""
    match = re.fullmatch(r"(.+?)(?:[\s_/.-]+(?:in[\s_])?([^\W_]+|°)|(deg|rad))", header.strip(), re.IGNORECASE)
    if match and (unit := (match[2] or match[3]).lower()) in UNITS:
        return plain(match[1]), UNITS[unit]
    return plain(header), ""


def without_brackets(header: str) -> str:
    """Return the plain name of a header such as `BAT Fluence (15-150 keV) [erg/cm^2]`."""
    return plain(re.sub(r"\[[^\]]*\]|\([^)]*\)", "", header)) or plain(header)


def rank(header: str, quantity: str) -> int | None:
    """Return how well a header names a quantity: 0 for the best spelling, and None for none of them."""
    spellings = SPELLINGS[quantity]
    name, unit = split_unit(header)
    readings = (name,) if unit == "min" else (plain(header), name)  # `time [min]` is not `time_min`
    return min((spellings.index(reading) for reading in readings if reading in spellings), default=None)


def means(header: str, *quantities: str) -> bool:
    """Return whether a header is a usual name for any of these quantities."""
    return any(rank(header, quantity) is not None for quantity in quantities)


def is_known(header: str) -> bool:
    return means(header, *SPELLINGS)
