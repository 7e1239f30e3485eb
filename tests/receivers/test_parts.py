"""A user's own start, damping, prior and stage 2."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from benchmarks import literal
from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Constellation,
    Damping,
    Initializer,
    Prior,
    RefinedReceiver,
    System,
    score,
    simulate,
)
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.problem import Batch
from ntfas_torch.linalg import energy


class Start(Initializer):
    def __init__(self, symbols):
        super().__init__()
        self.start = torch.as_tensor(symbols)

    def forward(self, step):
        return self.start.expand(len(step.received), -1, -1)


class Gate(Damping):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))

    def symbols(self, new, old, step):
        return old + self.net(step.residual.log()[:, None]).sigmoid()[..., None] * (new - old)


class SoftDecisions(Prior):
    def __init__(self, modulation="16psk"):
        super().__init__()
        self.register_buffer("points", torch.tensor(Constellation(modulation).points))

    def symbols(self, symbols, step):
        distances = (symbols[..., None] - self.points).abs().square()
        weights = (-distances / step.symbol_variance[..., None]).softmax(-1)
        return (weights * self.points).sum(-1)


def rank_one_stage2(channel, step):
    """For orthogonal phases: one SVD for each element."""
    phases = step.schedule.phases.to(channel)
    slices = torch.einsum("bpnk,pr->brnk", channel, phases.conj()) / len(phases)
    u, s, vh = torch.linalg.svd(slices, full_matrices=False)
    return u[..., 0].mT, s[..., :1] * vh[..., 0, :]


@pytest.mark.parametrize("init", ["random", "algebraic"])
@pytest.mark.parametrize("role", ["damping", "prior"])
def test_parts_that_override_nothing_change_nothing(schedule, init, role):
    frames = simulate(schedule, 3, 5, precision="double")
    part = {"damping": Damping, "prior": Prior}[role]()
    plain, own = (
        BALSReceiver(schedule, init=init, layers=4, **given)(frames.received, frames.reference)
        for given in ({}, {role: part})
    )
    torch.testing.assert_close(own.cascade, plain.cascade)
    torch.testing.assert_close(own.symbols, plain.symbols)


def test_an_initializer_alone_stops_by_the_usual_rule(schedule):
    frames = simulate(schedule, 6, 10, precision="double")
    plain, own = (
        BALSReceiver(schedule, init=init, restarts=0)(frames.received, frames.reference)
        for init in ("random", Initializer())
    )
    assert own.iterations.tolist() == plain.iterations.tolist()
    torch.testing.assert_close(own.cascade, plain.cascade)


@given(st.integers(0, 99), st.floats(0.3, 1.5), st.floats(0.3, 1.5), st.floats(0, 0.5))
def test_the_layers_equal_the_equations_written_out(seed, for_x, for_phi, shrink):
    class Mix(Damping):
        def symbols(self, new, old, step):
            return old + for_x * (new - old)

        def channel(self, new, old, step):
            return old + for_phi * (new - old)

    class Shrink(Prior):
        def symbols(self, symbols, step):
            return symbols / (1 + shrink * symbols.abs())

        def channel(self, channel, step):
            return channel / (1 + shrink * channel.abs())

    frames = simulate(System(2, 3, 2, 2, 4, 3, 6), 1, 15, seed=seed, precision="double")
    y, known = frames.received[0].numpy(), frames.reference[0].numpy()
    ports, codes = frames.schedule.selection_values, frames.schedule.code_values
    x = start = literal.gaussian(np.random.default_rng(seed), 2, 6)
    phi = None
    for _ in range(3):
        gain = x[:, :1] / known
        x, old = x / gain, None if phi is None else phi * gain.T
        phi = np.empty((3, 3, 2), complex)
        for port in range(3):
            visits = list(zip(*np.nonzero(ports == port), strict=True))
            sent = np.hstack([codes[i][:, None] * x for i, _ in visits])
            phi[:, port] = np.hstack([y[i, :, m] for i, m in visits]) @ np.linalg.pinv(sent)
        phi = phi / (1 + shrink * abs(phi))
        phi = phi if old is None else old + for_phi * (phi - old)
        mixing = np.stack([phi[:, ports[i]] * codes[i] for i in range(4)]).reshape(-1, 2)
        new = np.linalg.pinv(mixing) @ y.reshape(-1, 6)
        x = x + for_x * (new / (1 + shrink * abs(new)) - x)
    receiver = BALSReceiver(
        frames.schedule, layers=3, init=Start(start), damping=Mix(), prior=Shrink()
    )
    np.testing.assert_allclose(receiver(y, known).symbols, x * known / x[:, :1], atol=1e-8)


@pytest.mark.parametrize("scale", [1, 1e-7])
def test_a_step_tells_of_the_frames_in_the_callers_units(schedule, scale):
    frames, seen = simulate(schedule, 5, 20), []

    class Watch(Damping):
        def channel(self, new, old, step):
            assert step.layer > 0
            seen.append(new)
            assert (new - old).norm() < 0.1 * new.norm()
            return new

        def symbols(self, new, old, step):
            assert step.memory.setdefault("layers", []) == list(range(step.layer))
            step.memory["layers"].append(step.layer)
            assert step.schedule is schedule
            torch.testing.assert_close(step.received, frames.received * scale, atol=0, rtol=0)
            torch.testing.assert_close(old[..., :1], step.reference)
            share = 0.04 * energy(frames.noise) / energy(frames.received, 4)
            torch.testing.assert_close(step.residual, share, rtol=0.06, atol=0)
            assert (step.noise_variance / scale**2 - 0.04).abs().max() < 0.002
            return new

    receiver = BALSReceiver(schedule, init="algebraic", layers=3, damping=Watch())
    for _ in range(2):  # the memory does not outlast a call
        receiver(frames.received * scale, frames.reference)
    h, g = frames.ris_to_bs, frames.user_to_ris
    true = torch.einsum("bnr,pr,brk->bpnk", h, schedule.phases.to(h), g)
    assert (seen[-1] / scale - true).norm() < 0.05 * true.norm()


def test_soft_decisions_as_a_prior_gain_6_db(schedule):
    frames = simulate(schedule, 200, 10)
    fast, soft = (
        score(
            BALSReceiver(schedule, init="algebraic", **own)(frames.received, frames.reference),
            frames,
        )
        for own in ({}, {"layers": 4, "prior": SoftDecisions()})
    )
    assert soft.nmse_db < fast.nmse_db - 6
    assert soft.ber < fast.ber


@pytest.mark.parametrize("precision", ["single", "double"])
def test_gradients_reach_a_part_in_either_precision(schedule, precision):
    torch.manual_seed(0)
    frames, gate = simulate(schedule, 4, 10, precision=precision), Gate()
    receiver = BALSReceiver(schedule, layers=3, learnable=True, damping=gate)
    assert [name.split(".")[-1] for name, _ in receiver.first_stage.learned.named_parameters()] == [
        "channel_ridge",
        "symbol_ridge",
    ]
    estimate = receiver(frames.received, frames.reference)
    assert estimate.symbols.dtype == frames.received.dtype
    energy(estimate.cascade - frames.cascade).sum().backward()
    assert all(each.grad.isfinite().all() for each in receiver.parameters())
    assert gate.net[2].weight.grad.abs().min() > 0
    assert gate.net[1].running_mean.any()
    assert gate.net[1].running_mean.dtype == torch.float32


def test_a_start_may_begin_with_zeros(schedule):
    frames = simulate(schedule, 2, 20)
    start = literal.gaussian(np.random.default_rng(0), 4, 100) * (np.arange(100) > 0)
    estimate = BALSReceiver(schedule, init=Start(start))(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < -30


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize(("make", "margin"), [(BALSReceiver, 0.001), (RefinedReceiver, 0.3)])
def test_an_own_stage_2_gives_the_result_of_ours(schedule, make, margin, scale):
    frames = simulate(schedule, 16, 12)
    ours = make(schedule)(frames.received, frames.reference)
    own = make(schedule, stage2=rank_one_stage2)(frames.received * scale, frames.reference)
    torch.testing.assert_close(own.ris_to_bs.norm(dim=1), torch.ones(16, 8))  # as it gave H
    own.user_to_ris = own.user_to_ris / scale
    assert score(own, frames).nmse_db == pytest.approx(score(ours, frames).nmse_db, abs=margin)


@pytest.mark.parametrize("make", [BALSReceiver, RefinedReceiver])
def test_an_own_stage_2_may_work_with_too_few_slots_for_ours(make):
    frames = simulate(System(ris_elements=64, slots=10), 1, 30)
    with pytest.raises(ValueError, match="PK >= Nr"):
        make(frames.schedule)

    def knowing_h(channel, step):
        h = frames.ris_to_bs
        rows = (step.schedule.phases.to(h)[:, None] * h[0]).flatten(0, 1)
        return h, torch.linalg.pinv(rows) @ channel.flatten(1, 2)

    estimate = make(frames.schedule, stage2=knowing_h)(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < -30


@pytest.mark.parametrize(
    ("base", "role", "method", "shape"),
    [
        (Initializer, "init", "forward", "2, 4, 100"),
        (Damping, "damping", "symbols", "2, 4, 100"),
        (Damping, "damping", "channel", "2, 10, 8, 4"),
        (Prior, "prior", "symbols", "2, 4, 100"),
        (Prior, "prior", "channel", "2, 10, 8, 4"),
        (Prior, "prior", "symbol_ridge", "2,"),
    ],
)
def test_a_wrong_shape_is_named_with_the_right_one(schedule, base, role, method, shape):
    frames = simulate(schedule, 2, 10)
    part = type("Mine", (base,), {method: lambda *_: torch.ones(4, 100)})()
    with pytest.raises(ValueError, match=rf"Mine.{method} must return .*\({shape}\).*\(4, 100\)"):
        BALSReceiver(schedule, layers=2, **{role: part})(frames.received, frames.reference)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": Damping()}, "layers=4"),
        ({"prior": Prior, "layers": 2}, r"Build it: Prior\(\)"),
        ({"init": Damping()}, "ntfas_torch.Initializer"),
        ({"stage2": "svd"}, r"stage2\(channel, step\)"),
        ({"stage2": lambda channel, step: channel}, "must return H .* and G"),
        ({"stage2": lambda c, s: rank_one_stage2(c, s)[::-1]}, r"H \(B, N, Nr\) = \(2, 8, 8\)"),
    ],
)
def test_a_wrong_part_is_refused_with_the_fix(schedule, options, message):
    frames = simulate(schedule, 2, 10)
    with pytest.raises(ValueError, match=message):
        BALSReceiver(schedule, **options)(frames.received, frames.reference)


def test_a_receiver_that_a_release_pickled_still_runs(schedule):
    frames, old = simulate(schedule, 2, 20), BALSReceiver(schedule)
    del old.stage2, old._has_own_stage2
    del old.first_stage.initializer, old.first_stage.damping, old.first_stage.prior
    estimate = pickle.loads(pickle.dumps(old))(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < -30


def test_the_released_iteration_object_gives_todays_iterates(schedule):
    from ntfas_torch.solvers.iteration import Iteration, Observed
    from ntfas_torch.solvers.starts import given_start

    frames = simulate(schedule, 2, 10, precision="double")
    samples, start = frames.received.flatten(1, 3), frames.symbols[0] + 1
    data = Observed(samples, energy(samples))
    batch, updates = Batch(*data, frames.reference), LeastSquares(schedule, samples)
    step = Iteration(data, given_start(batch, start), updates, {}, 0.01, 3)
    state, _, _ = iterate(step, data, step.first, 3, stop_early=False)
    stage = BALSReceiver(schedule, init=start, layers=3).first_stage
    factors = stage(batch._replace(start=start.expand(2, -1, -1)), updates)
    torch.testing.assert_close(state.symbols, factors.symbols)


def part_with(base, **methods):
    return type("Mine", (base,), methods)()


def unchanged(self, values, step):
    return values


@pytest.mark.parametrize(
    ("role", "base", "names", "message"),
    [
        ("prior", Prior, ["forward"], r"Mine.forward\. .* symbols\(self, symbols, step\) or chan"),
        ("prior", Prior, ["symbols", "channels"], r"Mine.channels\. .* as channel\(self, channel"),
        ("damping", Damping, ["symbol"], r"Mine.symbol\. .* symbols\(self, new, old, step\)"),
        ("init", Initializer, ["symbols"], r"Mine.symbols\. .* as forward\(self, step\)"),
    ],
)
def test_a_misnamed_method_does_not_pass_silently(schedule, role, base, names, message):
    part = part_with(base, **dict.fromkeys(names, unchanged))
    with pytest.warns(AccuracyWarning, match=f"never calls {message}"):
        BALSReceiver(schedule, layers=2, **{role: part})


def test_helpers_beside_a_replaced_method_draw_no_warning(schedule):
    names = "symbols", "forward", "symbol", "denoise", "channel_gain"
    with warnings.catch_warnings(action="error"):
        for prior in part_with(Prior, **dict.fromkeys(names, unchanged)), part_with(Prior):
            assert BALSReceiver(schedule, layers=2, prior=prior).own_parts() == {"prior": prior}


def test_a_part_that_cannot_be_called_is_refused_when_the_receiver_is_built(schedule):
    with pytest.raises(ValueError, match=r"must define symbols as symbols\(self, new, old, step"):
        BALSReceiver(schedule, layers=2, damping=part_with(Damping, symbols=unchanged))
    with pytest.raises(ValueError, match=r"must begin with super\(\).__init__"):
        BALSReceiver(schedule, layers=2, prior=part_with(Prior, __init__=lambda self: None))


def test_a_part_that_changes_the_frames_in_place_harms_neither_the_fit_nor_the_caller():
    class Careless(Initializer):
        def forward(self, step):
            step.received.mul_(0.1)
            step.reference.mul_(2)
            return super().forward(step)

    frames = simulate(System(symbols=20), 2, 10)
    given = frames.received.clone(), frames.reference.clone()
    found = BALSReceiver(frames.schedule, init=Careless())(*given)
    expected = BALSReceiver(frames.schedule, init=Initializer())(frames.received, frames.reference)
    torch.testing.assert_close(given, (frames.received, frames.reference))
    torch.testing.assert_close(found.cascade, expected.cascade)
