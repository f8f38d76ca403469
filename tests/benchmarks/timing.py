"""Times one run in a process of its own, with this checkout or with a release."""

import json
import os
import subprocess
import sys
import tarfile
import tomllib
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

RELEASE = "3fb7839"
CHECKOUT = Path(__file__).resolve().parents[2]

# Both versions cut each group's stamps as they come to it, so the time from one cut to the next is
# that group's. A group that passes the limit is interrupted until it gives up.
SCRIPT = """
import collections, json, resource, signal, sys, time, warnings
import epochfit

try:
    import epochfit.inference.batch as batch
except ModuleNotFoundError:
    import epochfit.fitting.batch as batch

config, warm_up, out, limit = sys.argv[1:]
seconds, cut = collections.Counter(), batch.Cutter.cut

def give_up(*_):
    raise RuntimeError("over the benchmark's limit")

def timed(cutter, groups):
    for cutout in cut(cutter, groups):
        start, number = time.process_time(), cutout.group.number
        if float(limit):
            signal.setitimer(signal.ITIMER_PROF, max(float(limit) - seconds[number], 0.2), 0.2)
        yield cutout
        signal.setitimer(signal.ITIMER_PROF, 0)
        seconds[number] += time.process_time() - start

warnings.simplefilter("ignore")
epochfit.run(warm_up, out + "-warm", progress=False)
signal.signal(signal.SIGPROF, give_up)
batch.Cutter.cut, start = timed, time.process_time()
epochfit.run(config, out, progress=False)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([time.process_time() - start, memory, list(seconds.items())]))
"""


@dataclass
class Timed:
    """CPU times, in seconds."""

    total: float
    """From the tables to the catalogue, with the kernels already loaded."""
    megabytes: float
    groups: dict
    """By group number: its fits, which leave out the scene."""
    catalog: pa.Table


def unpack_release(folder, commit=RELEASE):
    """Put a release in `folder`, and return the paths that make it the one imported."""
    archive = subprocess.run(
        ["git", "archive", commit], cwd=CHECKOUT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    metadata = folder / f"epochfit-{project['version']}.dist-info"
    metadata.mkdir(exist_ok=True)
    (metadata / "METADATA").write_text(f"Name: epochfit\nVersion: {project['version']}\n")
    points = [f"{name} = {place}" for name, place in project["entry-points"]["epochfit"].items()]
    (metadata / "entry_points.txt").write_text("\n".join(["[epochfit]", *points]))
    return [folder, *(folder / part for part in ("framework", "plugins", "registry"))]


def time_run(config, warm_up, out, paths=(), limit=0.0):
    """`warm_up` is a small configuration that loads the same kernels. `limit` is for one group."""
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
    }
    command = [sys.executable, "-c", SCRIPT, *map(str, (config, warm_up, out, limit))]
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    total, megabytes, groups = json.loads(printed.splitlines()[-1])
    return Timed(total, megabytes, dict(groups), pq.read_table(Path(out, "catalog.parquet")))


def write_survey(folder, exposures, sources, settings=""):
    """Write the tables, and return the configuration and one for its first two sources."""
    pq.write_table(pa.Table.from_pylist(exposures), folder / "exposures.parquet")
    for name, table in [("all", pa.table(sources)), ("few", pa.table(sources)[:2])]:
        pq.write_table(table, folder / f"{name}.parquet")
        text = f'exposures = "exposures.parquet"\nsources = "{name}.parquet"\n{settings}'
        (folder / f"{name}.toml").write_text(text)
    return folder / "all.toml", folder / "few.toml"
