import numpy as np
import pytest


@pytest.fixture(scope="session")
def channels():
    """Draws Rayleigh H (frames, N, Nr) and G (frames, Nr, K) as NumPy doubles."""

    def draw(frames, ports=8, elements=8, users=4, seed=0):
        rng = np.random.default_rng(seed)
        h = rng.standard_normal((frames, ports, elements, 2)) @ [1, 1j]
        g = rng.standard_normal((frames, elements, users, 2)) @ [1, 1j]
        return h / np.sqrt(2), g / np.sqrt(2 * elements)

    return draw
