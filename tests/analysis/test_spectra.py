"""Cut-offs, log-parabolas and models; their contours and their band."""

import numpy as np
import pytest
from commands import run
from matplotlib.path import Path as Polygon
from sweep import detector, options
from sweep.skies import Emitter, Sky

import nuflare

SOURCE = nuflare.Source(77, 6)
SKY = Sky("constant", ("IC86_I",), 120, 77.0, 6.0)
ENERGIES = np.logspace(1, 10, 10)
KINDS = [
    {"spectrum": "cutoff", "cutoff": 3e4},
    {"spectrum": "log-parabola", "curvature": 0.2},
    {"spectrum": options.MODEL},
]


@pytest.fixture(scope="module")
def data():
    flare = Emitter(77, 6, 1.0, 2.4, 55750, 55790)
    return SKY.data(np.random.default_rng(0), [flare._replace(flux=60 / SKY.expected(flare))])


def fit(data, **chosen):
    return nuflare.FlareSearch(data, SOURCE, **chosen).fit()


@pytest.mark.parametrize(
    "model",
    [
        {"energy [GeV]": ENERGIES, "dnde [GeV-1 cm-2 s-1]": 1e-14 * (ENERGIES / 1e3) ** -2.4},
        {"E [TeV]": ENERGIES[::-1] / 1e3, "e2dnde [TeV / (m2 s)]": 1e-7 * (ENERGIES[::-1] / 1e3) ** -0.4},
        lambda energies: 1e-14 * (energies / 1e3) ** -2.4,
    ],
    ids=["dnde", "falling, in other units", "function"],
)
def test_a_tabulated_power_law_is_the_built_in_one(data, model):
    plain, tabulated = fit(data, gamma=2.4), fit(data, spectrum=model)
    (flare,) = tabulated.flares
    assert tabulated.ts == pytest.approx(plain.ts, abs=0.1) and flare.gamma is None
    assert flare.flux == pytest.approx(plain.flares[0].flux, rel=0.01)
    assert flare.model_multiple == pytest.approx(flare.flux / 1e-14)


@pytest.mark.parametrize("chosen", KINDS, ids=["cutoff", "log-parabola", "table"])
def test_events_per_flux_are_a_sum_over_the_effective_area(data, chosen):
    dec = np.degrees(np.arcsin(0.125))  # the middle of a bin of the effective area
    search = nuflare.FlareSearch(data, nuflare.Source(77, dec), **chosen)
    summed = detector.events_per_day(dec, 2.0, options.bend_of(chosen)).sum() * data.livetime
    assert 1 / search.flux_per_event(2.0) == pytest.approx(summed, rel=0.01)


def test_an_injection_has_the_searchs_spectrum_unless_it_has_its_own(data):
    own = nuflare.Injection(200, 2.0, mu=55850, sigma=10, spectrum="cutoff", cutoff="10TeV")
    search, plain = (
        nuflare.FlareSearch(data, SOURCE, spectrum="cutoff", cutoff="10TeV"),
        nuflare.FlareSearch(data, SOURCE),
    )
    assert np.median(
        search.trials(10, injection=nuflare.Injection(200, 2.0, mu=55850, sigma=10)).gamma
    ) == pytest.approx(2, abs=0.15)
    assert np.median(plain.trials(10, injection=own).gamma) > 2.4
    assert fit(data.inject(SOURCE, own), spectrum="cutoff", cutoff=1e4).flares[0].gamma == pytest.approx(2, abs=0.3)


def test_a_limit_is_a_multiple_of_the_model(data):
    search = nuflare.FlareSearch(SKY.data(np.random.default_rng(1)), SOURCE, steady=True, spectrum=options.MODEL)
    limit = search.sensitivity(trials=100, signal_trials=20, by_decade=False).thresholds["upper_limit"]
    assert limit.model_multiple == pytest.approx(limit.e2_flux / (1e-9 * 30 / 31), rel=1e-3)


def test_a_stack_of_one_window_is_the_box(data):
    sources = {"ra [deg]": [77.0], "dec [deg]": [6.0], "mjd": [55770.0]}
    stack = nuflare.stack_sources(data, sources, window=(-20, 20), spectrum=options.MODEL, trials=0)
    (box,) = fit(data, box=(55750, 55790), spectrum=options.MODEL).flares
    assert stack.model_multiple == pytest.approx(box.model_multiple, rel=0.03) and stack.gamma is None


def test_the_contours_and_the_band_agree_with_the_intervals(data, tmp_path):
    result = fit(data, spectrum="cutoff", cutoff="1PeV")
    result.save(tmp_path / "result.json")
    spectrum, flare = nuflare.load(tmp_path / "result.json").spectrum, result.flares[0]
    (inner,), (outer,) = spectrum["contours"]["68"], spectrum["contours"]["95"]
    assert (
        Polygon(np.transpose([outer["gamma"], np.log(outer["flux"])]))
        .contains_points(np.transpose([inner["gamma"], np.log(inner["flux"])]))
        .all()
    )
    # Of a Gaussian likelihood, the 68% contour in two parameters spans √2.28 intervals.
    assert np.ptp(inner["gamma"]) == pytest.approx(1.51 * np.ptp(flare.intervals["gamma"]), rel=0.05)
    band = spectrum["band"]
    at_a_tev = [np.exp(np.interp(np.log(1e3), np.log(band["energy"]), np.log(band[name]))) for name in ("low", "high")]
    assert at_a_tev == pytest.approx(1e6 * np.array(flare.intervals["flux"]), rel=0.06)
    assert 0 <= result.spectrum_scan["delta_ts"].min() < 0.3 and spectrum["model"]["cutoff"] == 1e6


def test_the_command_writes_the_spectrum(release, tmp_path):
    data = ("search", release, "--seasons", "IC86_I", "--ra", 77, "--dec", 6)
    run(*data, "--spectrum", "log-parabola", "--curvature", 0.1, "--out", tmp_path)
    assert {"spectrum.png", "spectrum_scan.csv", "spectrum_band.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_the_model_of_ngc_1068_is_read_as_its_header_says(real, data):
    result = fit(data, spectrum=real / "spectra/model_murase_et_al.txt")
    assert any("check its unit" in note for note in result.warnings) and result.flares[0].model_multiple > 0


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"spectrum": {"energy": [1e2, 1e4], "dnde": [1, -1]}}, "negative flux"),
        ({"spectrum": {"energy": [1e2, 1e2], "dnde": [1, 2]}}, "same energy"),
        ({"spectrum": {"energy": [1e2, 1e4], "dnde [Jy]": [1, 1]}}, "not known"),
        ({"spectrum": {"energy": [1e2, 1e4], "flux": [1, 1]}}, "may be dN/dE"),
        ({"spectrum": {"energy": [0.01, 1.0], "dnde": [1, 1]}}, "no flux at any energy"),
        ({"spectrum": options.MODEL, "gamma": 2.5}, "no spectral index"),
        ({"spectrum": "cutoff"}, "needs --cutoff"),
        ({"cutoff": "1TeV"}, "needs --spectrum cutoff"),
        ({"spectrum": "cut-off"}, "is no file"),
    ],
)
def test_a_bad_spectrum_is_refused(data, chosen, message):
    with pytest.raises(nuflare.InputError, match=message):
        fit(data, **chosen)


def line(width):
    return lambda energies: 1e-9 / width * np.exp(-0.5 * ((energies - 5500) / width) ** 2)


def test_a_line_gives_the_same_events_however_narrow(data):
    def multiple(width):
        energies = 5500 + width * np.linspace(-5, 5, 41)
        model = {"energy": energies, "dnde": line(width)(energies)}
        return fit(data, spectrum=model, box=(55750, 55790)).flares[0].model_multiple

    assert [multiple(5), multiple(0.5)] == pytest.approx([multiple(50)] * 2, rel=0.01)


def test_a_function_may_have_steps_but_no_narrow_line(data):
    assert fit(data, spectrum=lambda energies: 1e-5 * energies**-3 * (energies > 1234) * (energies < 5e4)).ts > 0
    with pytest.raises(nuflare.InputError, match="too sharply near 5"):
        fit(data, spectrum=line(20))


def test_a_model_takes_no_injected_index(data):
    with pytest.raises(nuflare.InputError, match="no spectral index"):
        nuflare.stack_sources(data, [SOURCE], spectrum=options.MODEL, inject_gamma=2)
