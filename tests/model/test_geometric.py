import numpy as np
import pytest
import torch
from scipy.special import j0

from ntfas_torch import Geometric, System, simulate
from ntfas_torch.model.draws import Draws

SYSTEM = System(ris_elements=16)


def drawn(frames=4000, **options):
    return Geometric(**options).draw(Draws(0, 0, frames, dtype=torch.complex128), SYSTEM)


@pytest.mark.parametrize("options", [{}, {"k_factor_db": 10}, {"power_spread_db": 20}])
def test_it_keeps_the_powers_of_the_convention(options):
    h, g = drawn(**options)
    assert h.abs().square().mean() == pytest.approx(1, rel=0.04)
    assert g.abs().square().mean() == pytest.approx(1 / 16, rel=0.04)


@pytest.mark.parametrize("paths", [1, 3])
def test_the_paths_give_the_rank_and_a_users_antennas_share_theirs(paths):
    h, g = drawn(20, paths=paths, user_antennas=4)
    for link in h, g:
        assert (torch.linalg.matrix_rank(link) == paths).all()
    assert (torch.linalg.matrix_rank(drawn(20, paths=paths)[1]) == 4).all()


def test_one_path_is_a_plane_wave_on_the_surface():
    wave = drawn(20, paths=1, ris_grid=[2, 8])[1][..., 0].view(20, 2, 8)
    for steps in wave[:, 1:] / wave[:, :-1], wave[..., 1:] / wave[..., :-1]:
        torch.testing.assert_close(steps, steps[:, :1, :1].expand_as(steps))


def test_the_ports_have_jakes_covariance():
    h = drawn(aperture=1)[0].movedim(1, 0).flatten(1)
    distances = np.subtract.outer(np.arange(8), np.arange(8)) / 7
    np.testing.assert_allclose(h @ h.mH / h.shape[1], j0(2 * np.pi * distances), atol=0.05)


def test_the_users_powers_spread_over_the_range():
    levels = 20 * drawn(paths=1, k_factor_db=0, power_spread_db=12)[1][:, 0].abs().log10()
    assert levels.max() - levels.min() == pytest.approx(12, abs=0.05)


@pytest.mark.parametrize(
    ("options", "cause"), [({"user_antennas": 3}, "multiple"), ({"ris_grid": [3, 3]}, r"\[4,4\]")]
)
def test_sizes_that_do_not_divide_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(SYSTEM, 1, 0, channel=Geometric(**options))
