import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from epochfit.plugin import InputError
from epochfit.shapelets import Basis, named_basis
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_registry import validate

ORDERS = {"scales": [1.0], "orders": [3]}
RADII = np.linspace(0, 40, 80)


@pytest.mark.parametrize(
    ("basis", "amplitudes", "details"),
    [
        ("exp", 1, 0),
        ("bulge_disc", 2, 0),
        ("4_4_4", 1, 44),
        (ORDERS, 1, 9),
        ({"scales": [1.0], "orders": [0]}, 1, 0),
        ({"scales": [1.0], "orders": [12]}, 1, 90),
        ({"sersic": 2.5}, 1, 0),
        ({"radii": RADII.tolist(), "profile": np.exp(-RADII / 5).tolist()}, 1, 0),
        ([ORDERS, "bulge_disc"], 2, 10),
        (["exp", {"sersic": 2, "gaussians": 5}], 2, 0),
        (Basis.from_orders([0.5, 2], [2, 1]), 1, 8),
        (named_basis("__8__").circularized(), 1, 39),
    ],
)
def test_each_form_gives_amplitudes_then_details_and_survives_storage(basis, amplitudes, details):
    model = Shapelet(basis=basis)
    np.testing.assert_allclose(model.flux, [1] * amplitudes + [0] * details)
    settings = json.loads(json.dumps(model.selection()))
    assert settings.pop("plugin") == "shapelet"
    for copy in (Shapelet(**settings), pickle.loads(pickle.dumps(model))):
        assert copy.compound.to_dict() == model.compound.to_dict()


def test_a_tabulated_profile_is_the_profile():
    model = Shapelet(basis={"radii": RADII.tolist(), "profile": np.exp(-RADII / 4).tolist()})
    x = 1.67835 * np.array([0.3, 1.0, 2.0])
    growth = model.compound.enclosed_flux(x / 1.67835)[0]
    np.testing.assert_allclose(growth, 1 - (1 + x) * np.exp(-x), atol=0.003)


@pytest.mark.parametrize(
    ("basis", "circularize", "best_fit_only", "size"),
    [
        ("4_4_4", None, True, 40),
        ("4_4_4", None, False, 45),
        ("4_4_4", False, True, 45),
        ("4_4_4", True, False, 40),
        ("bulge_disc", None, True, 2),
        (["bulge_disc", ORDERS], None, True, 7),
    ],
)
def test_the_optimizer_circularizes_unless_told(basis, circularize, best_fit_only, size):
    model = Shapelet(basis=basis, circularize=circularize)
    assert model.for_sampler(SimpleNamespace(best_fit_only=best_fit_only)).compound.size == size


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ("bulge_disk", "Did you mean 'bulge_disc'"),
        ("absent.json", "no file .*absent.json"),
        (__file__, "not a trained basis"),
        ([], "a basis is a name"),
        (3, "a basis is a name"),
        ({"scales": [1.0]}, "basis.orders: this key is required"),
        ({"scales": [1.0, 2.0], "orders": [2]}, "one order for each scale"),
        ({"scales": [1.0], "orders": [99]}, "basis.orders.0"),
        ({"scales": [-1.0], "orders": [2]}, "basis.scales.0"),
        ({"scales": [1, 2, 3], "orders": [16] * 3}, "1 to 400 functions"),
        ({"sersic": 40}, "Sérsic index"),
        ({"radii": [1, 0], "profile": [1, 1]}, "must increase"),
        ({"radii": [0, 1], "profile": [0, 0]}, "somewhere positive"),
        ([ORDERS, ORDERS], "not independent"),
        (["exp", "bulge_disc"], "not independent"),
        (Basis.from_orders([1.0], [1]).combined(np.eye(3)[:, 1:]), "has any flux"),
    ],
)
def test_a_bad_basis_is_explained(basis, message):
    with pytest.raises(InputError, match=message):
        validate(Shapelet, {"basis": basis}, "models.galaxy")
