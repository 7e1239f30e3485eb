import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.metrics.bounds import cascade_crb, check_crb_size, cramer_rao_bound
from ntfas_torch.model.channels import Rayleigh, RecordedChannel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import noise_variance
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import design_schedule, round_robin
from ntfas_torch.model.system import System
from ntfas_torch.options.simulate import simulate
from tests.outside import shared_file

# PyTorch's forward mode calls a deprecated part of PyTorch.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def truth(schedule, frames, symbols=100, channel=None):
    draws = Draws(0, 0, frames, dtype=torch.complex128)
    h, g = (channel or Rayleigh()).draw(draws, schedule.system())
    return h, g, torch.exp(2j * torch.pi * draws.uniform("X", schedule.users, symbols))


def autograd_bound(schedule, h, g, x, references, direct=None):
    """trace(J F^+ J^H) / |cascade|² for one frame, with every unknown symbol a parameter."""
    direct = h.new_zeros(len(h), len(x)) if direct is None else direct
    unknowns = [h, g, x[:, references:], direct]
    sizes = [part.numel() for part in unknowns]

    def outputs(step):
        steps = zip(unknowns, step.split(sizes), strict=True)
        moved_h, moved_g, data, moved_d = (part + change.view(part.shape) for part, change in steps)
        moved_x = torch.cat([x[:, :references], data], 1)
        selected = moved_h[schedule.selection]
        phi = torch.einsum("imr,pr,rk->ipmk", selected, schedule.phases, moved_g)
        phi = phi + (moved_d if schedule.direct_link else direct)[schedule.selection][:, None]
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


@pytest.mark.parametrize("references", [1, 5])
@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize("unknown", [True, False], ids=["D unknown", "D known"])
@pytest.mark.parametrize("phases", ["orthogonal", "orthogonal about a mean", "any"])
def test_with_a_direct_link_it_equals_the_full_jacobian(phases, unknown, users, references):
    torch.manual_seed(1)
    theta = torch.fft.fft(torch.eye(5, dtype=torch.float64))[:, 1:4] * gaussian(3)
    theta = gaussian(5, 3) if phases == "any" else theta + ("mean" in phases) * gaussian(3)
    schedule = Schedule(round_robin(4, 2, 3), theta, gaussian(4, users), direct_link=unknown)
    h, g, x, d = gaussian(3, 3), gaussian(3, users), gaussian(users, 5), gaussian(3, users)
    bound = cascade_crb(schedule, h[None], g[None], x[None], references, d[None])
    assert bound.item() == pytest.approx(autograd_bound(schedule, h, g, x, references, d), rel=1e-8)


def test_an_element_that_never_changes_has_no_bound_beside_a_direct_link():
    plain = design_schedule(System())
    schedule = plain.replace(phases=plain.phase_values * np.exp(0.3j), direct_link=True)
    assert cascade_crb(schedule, *truth(schedule, 3), 100).isnan().all()


def test_a_large_surface_with_one_user_has_the_bound_of_least_squares():
    schedule = design_schedule(System(users=1, blocks=4, ris_elements=1500, slots=1500))
    h, g, x = truth(schedule, 2)
    error = 8 * 1500 / (2 * 1500 * 100)  # N Nr entries, each seen in 2 visits of P T samples
    expected = error / (h * g.mT).abs().square().sum((1, 2))
    torch.testing.assert_close(cascade_crb(schedule, h, g, x, 100), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("known_symbols", "references"), [(False, 2), (True, 6)])
def test_the_bound_of_simulated_frames_takes_all_from_them(known_symbols, references):
    system = System(2, 4, 2, 3, 4, 4, symbols=6, references=2)
    frames = simulate(system, 1, 0, direct_db=3, precision="double")
    h, g, x, d = frames.ris_to_bs[0], frames.user_to_ris[0], frames.symbols[0], frames.direct[0]
    expected = 2 / 100 * autograd_bound(frames.schedule, h, g, x, references, d)
    assert cramer_rao_bound(frames, 20, known_symbols).item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"doppler": 0.1}, "doppler"),
        ({"hardware": {"cfo": 1}}, "cfo"),
        ({"direct_db": 0}, "direct"),
    ],
)
def test_effects_that_the_bound_lacks_draw_a_warning(schedule, options, name):
    with pytest.warns(AccuracyWarning, match=name):
        cramer_rao_bound(simulate(schedule, 2, 10, **options), 10)


@pytest.mark.parametrize("references", [1, 3, 6])
def test_nearly_rank_one_channels_equal_the_full_jacobian(references):
    with np.load(shared_file("factory60.npz")) as data:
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
