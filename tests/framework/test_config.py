"""From TOML or a mapping to configured plugins."""

import pytest

from epochfit.config import load_config
from epochfit.plugin import InputError, Operator

TABLES = 'exposures = "exposures.csv"\nsources = "sources.csv"\n'
SPELT_OUT = """
calibrations = [
    "sky", "zeropoint", "psf", "astrometry", "shared_psf",
    { plugin = "confusion", measured = true },
]
blend = "blend"

[models.star]
plugin = "point"

[models.galaxy]
plugin = "shapelet"
basis = "bulge_disc"
coefficients = "multiband"
sampler = "importance"

[measure]
operators = ["flux", "moments", "star_galaxy", "best"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text="", plugins=(), encoding="utf-8"):
        (tmp_path / "config.toml").write_text(TABLES + text, encoding)
        return load_config(tmp_path / "config.toml", plugins)

    return load


def test_two_lines_mean_the_whole_default_file(load):
    assert load() == load(SPELT_OUT) == load(encoding="utf-8-sig")
    assert list(load().recipes) == ["star", "galaxy"]


def test_paths_are_relative_to_the_file_or_for_a_mapping_to_the_working_folder(
    load, tmp_path, monkeypatch
):
    from_file = load()
    assert str(tmp_path / "sources.csv") in str(from_file.reader)
    monkeypatch.chdir(tmp_path)
    assert load_config({"exposures": "exposures.csv", "sources": "sources.csv"}) == from_file


def test_a_name_and_a_table_select_the_same_plugin(load):
    assert load('models.a = "point"\ncalibrations = ["sky"]') == load(
        'models.a.plugin = "point"\ncalibrations = [{ plugin = "sky" }]'
    )


def test_settings_reach_their_plugin(load):
    text = '[models.a]\nplugin = "point"\nprior = { plugin = "flat", flux_max = 5e3 }'
    assert load(text).recipes["a"].prior.flux_max == 5e3


def test_blending_and_calibrations_can_be_turned_off(load):
    config = load("blend = false\ncalibrations = []")
    assert config.blend is None and config.calibrations == ()


def test_a_variable_gets_light_curves_unless_the_operators_are_listed(load):
    variable = '[models.a]\nplugin = "point"\ncoefficients = "variable"\n'
    assert load(variable).operators[-1].name == "light_curve"
    assert load(variable + "[measure]\noperators = []").operators == ()


@pytest.mark.parametrize(("sampler", "circularize"), [("importance", False), ("optimizer", True)])
def test_only_the_optimizer_circularizes_by_default(load, sampler, circularize):
    config = load(f'[models.a]\nplugin = "shapelet"\nsampler = "{sampler}"')
    assert config.recipes["a"].model.circularize is circularize


def test_a_class_with_no_package_is_selected_by_name(load):
    class Mine(Operator):
        name = "mine"
        level: int = 0

    config = load('measure.operators = [{ plugin = "mine", level = 3 }]', [Mine])
    assert config.operators == (Mine(level=3),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("calibration = []", "calibration: unknown key. Did you mean 'calibrations'?"),
        ('calibrations = "sky"', "calibrations: Input should be a valid list"),
        ('calibrations = ["sky", "sky"]', "listed twice"),
        ('calibrations = ["flux"]', "calibrations[0]: 'flux' cannot be used here"),
        ('models.a = "piont"', "models.a: there is no plugin 'piont'. Did you mean 'point'?"),
        ('models.a.basis = "exp"', "models.a: expected a plugin's name"),
        ('models.a = { plugin = "shapelet", bases = "exp" }', "models.a.bases: unknown key"),
        ('models."../a" = "point"', "a label is a word"),
        ('models.".." = "point"', "a label is a word"),
        ('models = { a = "point", A = "point" }', "differ only in letter case"),
        ("models = {}", "models: "),
        ("seed = -1", "seed: "),
        ("fit.stamp_radius = nan", "fit.stamp_radius: "),
        ('fit.likelihood = "cooadd"', "fit.likelihood: "),
        ("[models", "line 3"),
    ],
)
def test_a_problem_names_the_file_and_the_key(load, text, message):
    with pytest.raises(InputError) as caught:
        load(text + "\n")
    (problem,) = caught.value.problems
    assert "config.toml: " in problem and message in problem


def test_every_problem_is_reported_at_once(load):
    text = 'sede = 1\nblend = 3\nmodels.a = "piont"\nfit.stamp_radius = 0\nmeasure.operators = [1]'
    with pytest.raises(InputError) as caught:
        load(text)
    keys = {problem.split(": ")[1] for problem in caught.value.problems}
    assert keys == {"sede", "blend", "models.a", "fit.stamp_radius", "measure.operators[0]"}


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        load_config(tmp_path / "absent.toml")
