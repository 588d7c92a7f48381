"""Speed, as ratios within one run. Needs Linux and an otherwise idle machine."""

from benchmarks.common import run_parts
from benchmarks.speed.brute_force import brute_force
from benchmarks.speed.first_run import first_run
from benchmarks.speed.gil import gil
from benchmarks.speed.headline import headline
from benchmarks.speed.kernels import kernels
from benchmarks.speed.options import blocks, options
from benchmarks.speed.rates import rates
from benchmarks.speed.reading import reading
from benchmarks.speed.released import audit, inputs, memory, released, searches, whole_scan
from benchmarks.speed.scaling import scaling, start
from benchmarks.speed.sky import pixel, sky
from benchmarks.speed.stacks import stacks

run_parts(
    [
        headline,
        released,
        searches,
        inputs,
        whole_scan,
        memory,
        options,
        blocks,
        audit,
        gil,
        rates,
        stacks,
        scaling,
        start,
        first_run,
        reading,
        kernels,
        brute_force,
        pixel,
        sky,
    ],
    default=["headline"],
)
