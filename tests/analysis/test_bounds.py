from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from ntfas_torch.analysis.bounds import cascade_crb, check_crb_size
from ntfas_torch.errors import InputError
from ntfas_torch.model.channels import Rayleigh, RecordedChannel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import noise_variance
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import design_schedule, round_robin
from ntfas_torch.model.system import System

FACTORY = Path(__file__).parents[2] / "../shared/data/factory60.npz"

# PyTorch's forward mode calls a deprecated part of PyTorch.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def truth(schedule, frames, symbols=100, channel=None):
    draws = Draws(0, 0, frames, dtype=torch.complex128)
    h, g = (channel or Rayleigh()).draw(draws, schedule.system())
    return h, g, torch.exp(2j * torch.pi * draws.uniform("X", schedule.users, symbols))


def autograd_bound(schedule, h, g, x, references):
    """trace(J F^+ J^H) / |cascade|² for one frame, with every unknown symbol a parameter."""
    unknowns = [h, g, x[:, references:]]
    sizes = [part.numel() for part in unknowns]

    def outputs(step):
        steps = zip(unknowns, step.split(sizes), strict=True)
        moved_h, moved_g, data = (part + change.view(part.shape) for part, change in steps)
        moved_x = torch.cat([x[:, :references], data], 1)
        selected = moved_h[schedule.selection]
        phi = torch.einsum("imr,pr,rk->ipmk", selected, schedule.phases, moved_g)
        signal = (phi * schedule.codes[:, None, None]) @ moved_x
        cascade = moved_h[:, :, None] * moved_g
        return torch.view_as_real(torch.cat([signal.flatten(), cascade.flatten()]))

    # The model is holomorphic, so steps along the real axis give the complex derivative.
    pairs = torch.func.jacfwd(outputs)(torch.zeros(sum(sizes), dtype=torch.float64))
    jacobian, entries = torch.complex(*pairs.unbind(1)), h.numel() * len(x)
    spread = jacobian[-entries:] @ torch.linalg.pinv(jacobian[:-entries], rtol=1e-11)
    return (spread.norm() / (h[:, :, None] * g).norm()).item() ** 2


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    users=st.integers(1, 3),
    elements=st.integers(3, 5),
    slots=st.integers(4, 5),
    chains=st.integers(2, 3),
    references=st.sampled_from([1, 2, 4, 5]),
)
def test_it_equals_the_bound_from_a_full_jacobian(users, elements, slots, chains, references):
    assume(users > 1 or slots >= elements)  # else the cascade is not identifiable
    torch.manual_seed(0)
    schedule = Schedule(round_robin(4, chains, 3), gaussian(slots, elements), gaussian(4, users))
    h, g, x = gaussian(3, elements), gaussian(elements, users), gaussian(users, 5)
    bound = cascade_crb(schedule, h[None], g[None], x[None], references)
    assert bound.item() == pytest.approx(autograd_bound(schedule, h, g, x, references), rel=1e-8)


@pytest.mark.skipif(not FACTORY.exists(), reason="the ray-traced channels are absent")
@pytest.mark.parametrize("references", [1, 3, 6])
def test_nearly_rank_one_channels_equal_the_full_jacobian(references):
    with np.load(FACTORY) as data:
        channel = RecordedChannel(data["H"], data["G"])
    schedule = design_schedule(System())
    h, g, x = truth(schedule, 70, symbols=6, channel=channel)
    bounds = cascade_crb(schedule, h, g, x, references)
    assert bounds.isfinite().all()
    worst = bounds.argmax()
    expected = autograd_bound(schedule, h[worst], g[worst], x[worst], references)
    assert bounds[worst].item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("references", "expected_db"), [(1, -25.6), (100, -33.2)])
def test_default_system_at_10_db(references, expected_db):
    schedule = design_schedule(System())
    bound = cascade_crb(schedule, *truth(schedule, 300), references).mean() * noise_variance(4, 10)
    assert 10 * bound.log10().item() == pytest.approx(expected_db, abs=0.3)


def test_the_gauge_does_not_matter_and_units_scale_it():
    schedule = design_schedule(System())
    h, g, x = truth(schedule, 3)
    factors = torch.logspace(-9, 9, 8) * torch.exp(1j * torch.arange(8.0))
    moved = cascade_crb(schedule, h * factors, 1e-8 * g / factors[:, None], x, 1)
    torch.testing.assert_close(moved, 1e16 * cascade_crb(schedule, h, g, x, 1))


def test_a_bad_frame_gives_nan_and_spoils_no_other():
    schedule = design_schedule(System())
    h, g, x = truth(schedule, 5)
    clean = cascade_crb(schedule, h, g, x, 1)
    h[0, 0, 0], g[1], x[2, 0, 0] = torch.nan, 0, 0
    bounds = cascade_crb(schedule, h, g, x, 1)
    assert bounds[:3].isnan().all()
    torch.testing.assert_close(bounds[3:], clean[3:])


def test_users_that_cannot_be_told_apart_have_a_bound_only_with_known_symbols():
    schedule = design_schedule(System(ports=20))
    frames = truth(schedule, 20)
    assert cascade_crb(schedule, *frames, 1).isnan().all()
    assert cascade_crb(schedule, *frames, 100).isfinite().all()


def test_nothing_leaves_the_device():
    schedule = design_schedule(System())
    with FakeTensorMode(allow_non_fake_inputs=True):
        h, g, x = (
            torch.empty(3, *shape, dtype=torch.complex64, device="meta")
            for shape in ((8, 8), (8, 4), (4, 10))
        )
        assert cascade_crb(schedule, h, g, x, 1).device.type == "meta"


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (System(ports=24), "4 of the 24 ports are never sounded"),
        (System(ris_elements=1024), "limit is 16,777,216.*system.ris_elements"),
    ],
)
def test_schedules_without_a_computable_bound_are_refused(system, message):
    with pytest.raises(InputError, match=message):
        check_crb_size(design_schedule(system))


def test_truth_that_does_not_fit_is_refused():
    schedule = design_schedule(System())
    h, g, x = truth(schedule, 2)
    with pytest.raises(InputError, match=r"needs \(F, N, Nr\)"):
        cascade_crb(schedule, h[:, :1], g, x, 1)
    with pytest.raises(InputError, match="references must be at most 100"):
        cascade_crb(schedule, h, g, x, 101)
