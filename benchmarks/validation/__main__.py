"""Statistical checks that take too long for the tests."""

from benchmarks.common import run_parts
from benchmarks.validation.agreement import agreement
from benchmarks.validation.blocks import blocks, durations
from benchmarks.validation.calibration import bias, coverage, false_alarms, uniformity
from benchmarks.validation.checkpoints import checkpoints
from benchmarks.validation.claims import background_check, few_off_source, real_flares
from benchmarks.validation.combinations import alerts, far_tails, further_flares, shared_skies, wide_scan
from benchmarks.validation.fluxes import biased_intervals, fluxes, position_errors
from benchmarks.validation.injection import injection
from benchmarks.validation.joint import flarestack, joint_recovery, joint_tails, joint_uniformity, real_stacks
from benchmarks.validation.maximum import maximum
from benchmarks.validation.power import sensitivity
from benchmarks.validation.rates import empty_sky, model_check, recovery, shapes, steady_sources
from benchmarks.validation.sky import blind_scan, injected_sky, scrambled_sky, screen
from benchmarks.validation.spectra import cut_off_agreement, periods, spectra
from benchmarks.validation.steady import steady_null
from benchmarks.validation.tails import calibrated_coverage, importance_cost, point_spread, published, tails
from benchmarks.validation.withheld import withheld

run_parts(
    [
        maximum,
        agreement,
        uniformity,
        false_alarms,
        coverage,
        bias,
        injection,
        sensitivity,
        injected_sky,
        scrambled_sky,
        screen,
        blind_scan,
        steady_sources,
        model_check,
        recovery,
        shapes,
        empty_sky,
        tails,
        importance_cost,
        calibrated_coverage,
        point_spread,
        published,
        checkpoints,
        joint_uniformity,
        joint_recovery,
        joint_tails,
        real_stacks,
        flarestack,
        alerts,
        wide_scan,
        shared_skies,
        far_tails,
        further_flares,
        fluxes,
        biased_intervals,
        position_errors,
        steady_null,
        background_check,
        blocks,
        durations,
        few_off_source,
        real_flares,
        withheld,
        cut_off_agreement,
        spectra,
        periods,
    ]
)
