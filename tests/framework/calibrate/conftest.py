import numpy as np
import pytest

from bare_frames import Shot, stars_at, write_frames

HALF = 90


@pytest.fixture(scope="session")
def stars():
    """Twelve stars, well apart and in no regular pattern, that stay on a frame however it turns."""
    rng = np.random.default_rng(3)
    places = np.sqrt(np.arange(0.5, 12) / 12) * np.exp(2.4j * np.arange(12))
    offsets = 14 * np.c_[places.real, places.imag] + rng.uniform(-0.7, 0.7, (12, 2))
    return stars_at(offsets, rng.permutation(np.linspace(18, 21, 12)))


@pytest.fixture
def frames(tmp_path, stars):
    """Writes frames of the stars, or of another sky, and returns their folder."""

    def write(*shots, sky=stars):
        shots = [Shot(**{"growth": 0.0, **shot}) for shot in shots]
        write.shots = shots
        return write_frames(tmp_path / "frames", sky, shots, HALF, np.random.default_rng(0))

    write.half = HALF
    return write
