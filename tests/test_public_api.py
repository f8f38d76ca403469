"""The public API is the list in data/public-api.txt, which is edited by hand.

Adding a line promises it for ever. Removing or changing one breaks someone's code.
"""

import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest

import epochfit
from reference import surface

PROMISED = set((Path(__file__).parent / "data" / "public-api.txt").read_text("utf-8").splitlines())


def test_nothing_promised_has_gone_or_changed():
    assert sorted(PROMISED - set(surface.listing())) == []


def test_nothing_is_public_by_accident():
    """Add a new name to the list, or hide it with an underscore or `surface.INTERNAL`."""
    assert sorted(set(surface.listing()) - PROMISED) == []


@pytest.mark.parametrize("module", surface.MODULES)
def test_the_list_read_from_the_source_is_what_python_finds(module):
    for item in surface.exports(module):
        value = getattr(import_module(module), item.name)
        if item.members and isinstance(value, type):
            known = {member.name for member in item.members} | surface.INTERNAL.get(
                item.name, set()
            )
            own = {name for name in vars(value) if not name.startswith(("_", "model_"))}
            assert own <= known, item.name


def test_one_import_is_light_and_reaches_every_module():
    script = f"""
import sys, epochfit
assert not {{"numpy", "numba", "astropy"}} & set(sys.modules)
for module in {surface.MODULES[1:]}:
    assert getattr(epochfit, module.partition(".")[2]).__name__ == module
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_version_is_the_distributions():
    assert epochfit.__version__ == version("epochfit")
    assert not hasattr(epochfit, "no_such_name")
