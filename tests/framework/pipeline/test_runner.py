"""However a run is shared out or interrupted, it gives the same catalogue."""

import errno
import resource
import runpy
import shutil
import signal
import subprocess
import sys
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

from epochfit.pipeline import pools, stages
from epochfit.pipeline.folder import Claim, changed_settings
from epochfit.pipeline.workers import WorkerError
from epochfit.simulate import simulate_survey
from epochfit.store.lock import locked
from epochfit_plugins.models.point import Point
from epochfit_registry import InputError, SettingsPath

MISHAPS = str(Path(__file__).with_name("mishaps.py"))
SOURCES = 6


@pytest.fixture(scope="module")
def run():
    return runpy.run_path(MISHAPS)["mined_run"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    simulate_survey(folder, n_stars=SOURCES - 2, n_galaxies=2, n_exposures=2)
    return folder


@pytest.fixture(scope="module")
def serial(run, survey, tmp_path_factory):
    result = run(survey, tmp_path_factory.mktemp("serial") / "out")
    assert len(parts(result.folder)) == result.catalog["galaxy_flux_g"].is_valid().to_numpy().sum()
    assert len(result.catalog) == SOURCES
    return result


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def finished(serial, out):
    return shutil.copytree(serial.folder, out)


def parts(folder):
    return sorted(folder.glob("stamps/*.parquet"))


def snapshot(folder, pattern="*"):
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def assert_same(result, serial):
    assert result.catalog.equals(serial.catalog)
    for label in serial.labels:
        # Read as a stranger would, by the folder's name.
        ours, theirs = (pq.read_table(r.folder / "samples" / label) for r in (result, serial))
        assert ours.equals(theirs)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_two_workers_one_of_them_killed(run, survey, serial, out):
    out.with_suffix(".mine").touch()
    assert_same(run(survey, out, workers=2), serial)
    assert (out / "run.log").read_text().count("A worker died") == 1


def test_dask_workers_that_cannot_see_the_folder_one_of_them_killed(
    run, survey, serial, out, cluster, dask_worker, wait_until, monkeypatch
):
    def unseen(folder, token):
        return Claim(folder, token.with_name("elsewhere"))

    monkeypatch.setattr("epochfit.pipeline.folder.Claim", unseen)
    out.with_suffix(".mine").touch()
    with dask_worker() as first, dask_worker() as second:
        wait_until(lambda: len(cluster.scheduler.workers) == 2)
        assert_same(run(survey, out, scheduler=cluster.scheduler_address), serial)
        assert {first.poll(), second.poll()} == {None, -signal.SIGKILL}


def test_a_killed_run_leaves_no_workers_and_resumes(run, survey, serial, out, wait_until):
    script = out.with_suffix(".py")
    script.write_text(
        "import runpy\n"
        f"runpy.run_path({MISHAPS!r})['mined_run']({str(survey)!r}, {str(out)!r}, workers=2)\n"
    )
    children = set()
    with subprocess.Popen([sys.executable, script]) as process:
        out.with_suffix(".mine").write_text(str(process.pid))

        def killed():
            children.update(psutil.Process(process.pid).children())
            return process.poll() is not None

        wait_until(killed)
    assert process.returncode == -signal.SIGKILL and len(children) >= 2
    wait_until(lambda: not any(map(is_alive, children)), 30)

    assert 0 < len(parts(out)) < SOURCES
    kept = {k: v for part in parts(out) for k, v in snapshot(out, part.name).items()}
    leftover = out / "samples" / "star" / ".half-written.tmp"
    leftover.write_bytes(b"PAR1")
    assert len(pq.read_table(leftover.parent))
    assert_same(run(survey, out), serial)
    assert kept.items() <= snapshot(out).items()
    assert not list(out.rglob("*.tmp"))


def test_a_full_disk_loses_only_the_batch_in_hand(run, survey, serial, finished):
    (finished / "catalog.parquet").unlink()
    for path in list(finished.rglob(parts(finished)[-1].name)):
        path.unlink()
    kept = snapshot(finished)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            run(survey, finished)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert snapshot(finished) == kept
    assert_same(run(survey, finished), serial)


def test_a_batch_that_no_worker_survives_is_named_and_the_rest_are_kept(
    run, survey, out, monkeypatch
):
    def fit_batch(job, batch, scene, quick, fit=stages.fit_batch):
        if 2 in batch.rows:
            raise MemoryError
        return fit(job, batch, scene)

    class Fragile(pools.InProcess):
        def submit(self, task, item):
            try:
                return super().submit(task, item)
            except MemoryError as error:
                future = Future()
                future.set_exception(error)
                return future

    monkeypatch.setattr(stages, "fit_batch", fit_batch)
    monkeypatch.setattr(pools, "InProcess", lambda job: Fragile(job, (MemoryError,)))
    with pytest.raises(WorkerError, match=r"run\.log lists them"):
        run(survey, out, {"models": {"star": "point"}})
    assert (out / "run.log").read_text().endswith("these sources: 3\n")
    assert len(parts(out)) == SOURCES - 1 and not (out / "catalog.parquet").exists()


def test_tracebacks_are_logged(run, survey, out, monkeypatch):
    def fit_batch(job, batch, scene, quick, fit=stages.fit_batch):
        return replace(fit(job, batch, scene), log=[f"Traceback of row {batch.rows[0]}"])

    monkeypatch.setattr(stages, "fit_batch", fit_batch)
    with pytest.warns(UserWarning, match=r"run\.log"):
        run(survey, out, {"models": {"star": "point"}})
    assert (out / "run.log").read_text().count("Traceback of row") == SOURCES


def test_a_finished_run_is_left_untouched(run, survey, serial, finished):
    before = snapshot(finished)
    assert_same(run(survey, finished), serial)
    assert snapshot(finished) == before


def test_other_operators_are_measured_without_fitting(run, survey, finished):
    before = snapshot(finished / "samples")
    columns = run(survey, finished, {"measure": {"operators": ["flux"]}}).catalog.column_names
    assert "star_flux_g" in columns and "star_probability" not in columns
    assert "star_probability" in run(survey, finished).catalog.column_names
    assert snapshot(finished / "samples") == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"config": {"calibrations": ["sky"]}}, "other settings: calibrations"),
    ],
)
def test_other_settings_are_refused(run, survey, finished, change, message):
    before = snapshot(finished)
    with pytest.raises(InputError, match=message):
        run(survey, finished, **change)
    assert snapshot(finished) == before


def test_a_changed_file_among_the_settings_is_refused(run, survey, out):
    class Tuned(Point):
        name = "tuned"
        file: SettingsPath

    file = out.with_suffix(".txt")
    file.write_text("one")
    config = {"models": {"star": {"plugin": Tuned(file=file)}}}
    run(survey, out, config)
    file.write_text("two")
    with pytest.raises(InputError, match=r"other settings: files.*out\.txt was"):
        run(survey, out, config)


PLUGINS = """
from epochfit.plugin import Column, Operator
from epochfit_plugins.calibrations.sky import Sky
from importlib.metadata import version

class OwnSky(Sky):
    name = "own_sky"

class Stamped(Operator):
    name = "stamped"

    def compare(self, catalog):
        yield Column("stamp", [version("stamped")] * len(catalog))
"""


def test_a_new_version_of_a_plugin_is_noticed(run, survey, out, tmp_path, monkeypatch):
    def install(name, cls, version):
        (metadata := tmp_path / f"{name}.dist-info").mkdir(exist_ok=True)
        (metadata / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (metadata / "entry_points.txt").write_text(f"[epochfit]\n{name} = versioned:{cls}\n")

    (tmp_path / "versioned.py").write_text(PLUGINS)
    install("own_sky", "OwnSky", "1.0")
    install("stamped", "Stamped", "1.0")
    monkeypatch.syspath_prepend(tmp_path)
    config = {"models": {"star": "point"}, "calibrations": ["own_sky"]}
    config["measure"] = {"operators": ["stamped"]}
    run(survey, out, config)
    samples = snapshot(out / "samples")
    install("stamped", "Stamped", "2.0")
    assert run(survey, out, config).catalog["stamp"][0].as_py() == "2.0"
    assert snapshot(out / "samples") == samples
    install("own_sky", "OwnSky", "1.1")
    with pytest.raises(InputError, match=r"own_sky was 1\.0 and is now 1\.1"):
        run(survey, out, config)


def test_other_inputs_are_refused(run, finished, tmp_path):
    simulate_survey(tmp_path / "other", n_stars=SOURCES - 2, n_galaxies=2, n_exposures=2, seed=1)
    with pytest.raises(InputError, match="other inputs"):
        run(tmp_path / "other", finished)


def test_other_batches_are_refused(run, survey, finished, monkeypatch):
    plan = stages.plan_batches
    monkeypatch.setattr(stages, "plan_batches", lambda *given: plan(*given)[::-1])
    with pytest.raises(InputError, match="another release"):
        run(survey, finished)


def test_parts_without_their_plan_are_refused(run, survey, finished):
    (finished / stages.PLAN).unlink()
    with pytest.raises(InputError, match="cannot be resumed"):
        run(survey, finished)


@pytest.mark.parametrize("name", ["thesis.tex", "catalog.parquet"])
def test_a_foreign_folder_is_refused_and_left_alone(run, survey, out, name):
    out.mkdir()
    (out / name).write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        run(survey, out)
    assert [path.name for path in out.iterdir()] == [name]


def test_a_folder_in_use_is_refused(run, survey, finished):
    with locked(finished), pytest.raises(InputError, match="in use by another run"):
        run(survey, finished)


def test_a_setting_that_a_later_release_adds_is_no_change():
    old = {"fit": {"a": 1}, "models": {"star": {"model": {"plugin": "point"}}}}
    new = {"fit": {"a": 1, "b": 2}, "models": {"star": {"model": {"plugin": "point", "c": 3}}}}
    assert not changed_settings(old, new)
    assert changed_settings(old, {**new, "fit": {"a": 2}}) == ["fit.a was 1 and is now 2"]
    assert changed_settings(old, {**new, "models": new["models"] | {"other": {}}})
