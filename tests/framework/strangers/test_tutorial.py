"""The plugin tutorial runs as it is written, and shows its package as it is."""

import re
import runpy

from epochfit.testing import check
from framework.strangers.rings import (
    DOCS,
    EXAMPLE,
)


def run_examples(text):
    names = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    return names


def test_the_tutorial_shows_the_package_as_it_is():
    tutorial = (DOCS / "plugins.md").read_text()
    for piece in (EXAMPLE / "epochfit_ring.py").read_text().split("\n\n\n"):
        assert piece.strip() in tutorial
    assert (EXAMPLE / "pyproject.toml").read_text() in tutorial


def test_the_tutorial_runs_as_in_a_notebook(tmp_path, monkeypatch):
    tutorial = (DOCS / "plugins.md").read_text().partition("## Reference")[0]
    # The notebook's ring needs a name of its own here, where the package is installed too.
    tutorial = re.sub(r'(name =|"plugin":) "ring"', r'\1 "my_ring"', tutorial)
    monkeypatch.chdir(tmp_path)
    names = run_examples(tutorial)
    assert names["run"].measure(names["RingGlow"]())["ring_glow_r"][0].as_py() > 0


def test_the_packages_own_tests_pass(tmp_path):
    tests = runpy.run_path(str(EXAMPLE / "tests" / "test_ring.py"))
    tests["test_the_contracts"]()
    tests["test_the_installed_plugins_measure_a_galaxy"](tmp_path)


def test_the_tutorials_other_plugins_keep_their_contracts():
    reference = (DOCS / "plugins.md").read_text().partition("## Reference")[2]
    plugins = run_examples(reference)["register_plugins"]()
    assert {plugin.kind for plugin in plugins} == {"prior", "calibration"}
    for plugin in plugins:
        check(plugin)
