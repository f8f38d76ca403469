"""How a run scales with sources and workers. From tests/: `python -m benchmarks.scaling`.

Times are by the wall clock, so the machine must be quiet. Half of the sources are galaxies; the
configuration is the default one. Exits with status 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from epochfit.simulate import simulate_survey

COMMAND = [sys.executable, "-m", "epochfit.cli"]
COUNT_COMPILATIONS = """
import sys
from numba.core import event
import epochfit

with event.install_recorder("numba:compile") as recorder:
    epochfit.run(sys.argv[1], sys.argv[2], progress=False)
print(sum(record.is_start for _, record in recorder.buffer))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    """The peak resident memory of the largest process."""


def resident(process):
    """The most resident memory, in bytes, of the process or any of its descendants."""
    try:
        return max(p.memory_info().rss for p in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def measure(*arguments, environment=None):
    # Sampled, because the system's own peak for a child starts from its parent's.
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, env=environment
    )
    while True:
        try:
            status = process.wait(0.1)
            break
        except psutil.TimeoutExpired:
            peak = max(peak, resident(process))
    if status:
        sys.exit(f"epochfit {arguments[0]} failed")
    return Cost(time.perf_counter() - start, peak / 1e6)


def simulate(folder, sources, exposures, stars):
    galaxies = 0 if stars else sources // 2
    simulate_survey(folder, n_stars=sources - galaxies, n_galaxies=galaxies, n_exposures=exposures)
    if stars:
        tables = 'exposures = "exposures.csv"\nsources = "sources.csv"\n'
        (folder / "config.toml").write_text(tables + '[models.star]\nplugin = "point"\n')
    return folder


def fit(survey, name, workers, environment):
    options = ["--out", survey / name, "--workers", workers, "--no-progress"]
    cost = measure("run", survey / "config.toml", *options, environment=environment)
    print(
        f"{survey.name:>14}, {name:11} {cost.seconds:8.1f} s {cost.megabytes:6.0f} MB", flush=True
    )
    return cost


def compilations(survey, name, environment):
    """How many functions a run compiles in a new process, and how long the run takes."""
    start = time.perf_counter()
    command = [sys.executable, "-c", COUNT_COMPILATIONS, survey / "config.toml", survey / name]
    count = int(subprocess.check_output(command, env=environment))
    return count, time.perf_counter() - start


def benchmark(scratch, sources, exposures, stars):
    """Yield a description, a figure and whether it meets its target."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(scratch / "compiled")}
    tiny = simulate(scratch / "tiny", 12, exposures, False)
    (first, cold), (second, warm) = (compilations(tiny, name, environment) for name in "ab")

    few = simulate(scratch / f"{sources} sources", sources, exposures, stars)
    many = simulate(scratch / f"{10 * sources} sources", 10 * sources, exposures, stars)
    small = fit(few, "one worker", 1, environment)
    large = fit(many, "one worker", 1, environment)
    shared = fit(many, "two workers", 2, environment)
    one, two = (pq.read_table(many / n / "catalog.parquet") for n in ("one worker", "two workers"))

    growth, gain = large.seconds / small.seconds, large.seconds / shared.seconds
    memory = max(large.megabytes, shared.megabytes)
    answer = min(measure("--help").seconds for _ in range(3))
    yield "time for ten times the sources (at most 11)", f"{growth:.2f}", growth <= 11
    yield "peak memory of a process, MB (under 1000)", f"{memory:.0f}", memory < 1000
    yield "speed of two workers over one (at least 1.7)", f"{gain:.2f}", gain >= 1.7
    yield "their catalogues are identical", one.equals(two), one.equals(two)
    yield "seconds for --help (at most 0.5)", f"{answer:.2f}", answer <= 0.5
    before = f"the first compiles {first}, in {cold - warm:.0f} s"
    yield f"functions that a second run compiles (none; {before})", second, first and not second


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=1000, help="of the smaller survey")
    parser.add_argument("--exposures", type=int, default=10)
    parser.add_argument("--stars", action="store_true", help="stars and `point` alone: quicker")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        results = list(benchmark(Path(scratch), options.sources, options.exposures, options.stars))
    for description, figure, met in results:
        print(f"{'ok' if met else 'MISSED':6} {figure!s:>6}  {description}")
    sys.exit(not all(met for _, _, met in results))


if __name__ == "__main__":
    main()
