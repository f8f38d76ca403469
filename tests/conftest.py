from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real survey images beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real survey images are not in ../shared/data")
    return folder
