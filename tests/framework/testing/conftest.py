import pytest

from epochfit.testing import check


@pytest.fixture
def faults():
    """Gives what `check` says of a plugin that must fail it."""

    def of(plugin, **options):
        with pytest.raises(AssertionError) as caught:
            check(plugin, **options)
        return str(caught.value)

    return of
