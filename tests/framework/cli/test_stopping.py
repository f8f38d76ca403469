"""Commands that a full disk or a signal stops, on a small run."""

import os
import resource
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

import epochfit
from epochfit.cli import main
from epochfit.simulate import simulate_survey

# It dies where it would have finished its first file.
KILLED = """
import os, sys
from epochfit.cli import main
os.fsync = lambda _: os.kill(os.getpid(), int(sys.argv[1]))
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    """By name, each but for the path that it writes."""
    folder = tmp_path_factory.mktemp("survey")
    simulate_survey(folder, n_stars=1, n_galaxies=0, n_exposures=1, bands=["r"])
    with (config := folder / "config.toml").open("a") as file:
        file.write('[models.star]\nplugin = "point"\n')
    run = str(epochfit.run(config, folder / "run", progress=False).folder)
    return {
        "images": ["images", run, "--out"],
        "force": ["force", run, str(config), "--out"],
        "export": ["export", run],
    }


@pytest.mark.parametrize(
    ("name", "out", "share"),
    [
        ("images", "images", 0.1),  # too small for the models, as they are drawn
        ("images", "images", 0.9),  # too small only for the coadd
        ("force", "a.parquet", 0.5),
        ("export", "a.fits", 0.9),
    ],
)
def test_a_full_disk_is_a_message_and_status_1(commands, tmp_path, name, out, share):
    (tmp_path / "roomy").mkdir()
    assert CliRunner().invoke(main, [*commands[name], str(tmp_path / "roomy" / out)]).exit_code == 0
    largest = max(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * largest), limits[1]))
    try:
        result = CliRunner().invoke(main, [*commands[name], str(tmp_path / out)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.exit_code == 1 and "The disk is full" in result.output
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.parametrize(("name", "out"), [("images", "images"), ("force", "a.parquet")])
def test_what_a_killed_command_left_goes_when_it_is_given_again(commands, tmp_path, name, out):
    command, other = [*commands[name], str(tmp_path / out)], tmp_path / ".another-job.tmp"
    subprocess.run([sys.executable, "-c", KILLED, "9", *command], check=False, timeout=120)
    assert len(list(tmp_path.rglob("*.tmp"))) == 1
    other.touch()
    assert CliRunner().invoke(main, command).exit_code == 0
    assert list(tmp_path.rglob("*.tmp")) == [other]


def test_a_command_that_is_asked_to_end_leaves_nothing(commands, tmp_path, monkeypatch):
    def outer(*_):
        raise AssertionError("the command did not answer the signal")

    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    former = signal.signal(signal.SIGTERM, outer)
    try:
        result = CliRunner().invoke(main, [*commands["force"], str(tmp_path / "a.parquet")])
    finally:
        assert signal.signal(signal.SIGTERM, former) is outer
    assert result.exit_code == 143 and not list(tmp_path.iterdir())
