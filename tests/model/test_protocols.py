"""A user's own way of sending frames: in simulations, in comparisons and in training."""

import math
import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Effect,
    Protocol,
    Schedule,
    SlotSchedule,
    System,
    TrilinearReceiver,
    cramer_rao_bound,
    data_aided,
    design_schedule,
    evaluate,
    load_receiver,
    perfect_csi,
    score,
    simulate,
    train,
)

EXAMPLE = Path(__file__).parents[2] / "examples" / "beyond_diagonal.py"
SYSTEM = System(users=2, ports=4, rf_chains=2, ris_elements=3, blocks=4, slots=5, symbols=12)
USUAL = design_schedule(SYSTEM)
FLIPPED = USUAL.replace(phases=USUAL.phases.flip(0))
SMALL = {"system": SYSTEM, "snr_db": 25, "frames": 4, "workers": 1}


@dataclass
class Hidden(Protocol):
    """A schedule of which only A shows. As a dataclass of tensors, it has no hash and no `==`."""

    phases: torch.Tensor
    gain: float = 1

    def mixing(self, ris_to_bs, user_to_ris):
        selected = ris_to_bs[:, USUAL.selection]
        tables = (each.to(ris_to_bs) for each in (self.phases, USUAL.codes))
        return self.gain * torch.einsum("fimr,frk,pr,ik->fipmk", selected, user_to_ris, *tables)


class Clipping(Effect):
    def change_received(self, received, draws):
        return received * (2 / received.abs()).clamp_max(1)


class DeadElement(Effect):
    def change_surface(self, phases, draws, timeline):
        return phases * (torch.arange(phases.shape[-1]) > 0)


def random_slots(seed=0, slots=20):
    rng = np.random.default_rng(seed)
    ports = rng.permuted(np.tile(np.arange(4), (slots, 1)), axis=1)[:, :2]
    return ports, *(np.exp(2j * np.pi * rng.random((slots, size))) for size in (3, 2))


def with_protocol(receiver, protocol):
    receiver.protocol = protocol
    return receiver


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(EXAMPLE))


def test_a_protocol_changes_nothing_but_the_mixing():
    usual = simulate(SYSTEM, 3, 10, precision="double")
    frames = simulate(SYSTEM, 3, 10, precision="double", protocol=Hidden(FLIPPED.phases))
    for name in "ris_to_bs", "user_to_ris", "symbols", "noise":
        assert torch.equal(getattr(frames, name), getattr(usual, name))
    noise = usual.received - usual.signal(USUAL)
    torch.testing.assert_close(frames.received - noise, usual.signal(USUAL).flip(2))


@pytest.mark.parametrize(
    "effects",
    [
        {"doppler": 0.3},
        {"hardware": {"cfo": 0.7}},
        {"hardware": {"cfo": 0.7, "adc_bits": 4}, "doppler": 0.3, "effects": [Clipping()]},
    ],
)
def test_the_mixing_alone_carries_motion_offsets_and_distortion(effects):
    given = {"precision": "double", **effects}
    frames = simulate(SYSTEM, 3, 30, protocol=Hidden(FLIPPED.phases), **given)
    torch.testing.assert_close(frames.received, simulate(FLIPPED, 3, 30, **given).received)
    if "effects" not in effects:
        assert score(perfect_csi(frames), frames).ber == 0


@pytest.mark.parametrize(
    ("effect", "name"),
    [
        ({"direct_db": 0}, "direct_db"),
        ({"hardware": {"phase_noise_deg": 5}}, "hardware.phase_noise_deg"),
        ({"hardware": {"ris_error_db": 1}}, "hardware.ris_error"),
        ({"hardware": {"ris_states": "2bit"}}, "hardware.ris_states"),
        ({"effects": [DeadElement()]}, "DeadElement"),
    ],
)
def test_an_effect_that_needs_more_than_the_mixing_is_refused(effect, name):
    class Changed(Schedule):  # its inherited ports, phases and codes no longer describe its A
        def mixing(self, ris_to_bs, user_to_ris):
            return super().mixing(ris_to_bs, user_to_ris).flip(1)

    for protocol in Hidden(USUAL.phases), Changed(USUAL.selection, USUAL.phases, USUAL.codes):
        with pytest.raises(ValueError, match=f"cannot carry {name}.*does not show"):
            simulate(SYSTEM, 1, 10, protocol=protocol, **effect)
    catalog = {"mine": lambda schedule: with_protocol(BALSReceiver(schedule), protocol)}
    with pytest.raises(ValueError, match=f"mine: Changed cannot carry {name}"):
        evaluate(receivers=["fast", "mine"], catalog=catalog, **SMALL, **effect)


def test_a_slot_schedule_follows_the_literal_model_under_every_effect():
    ports, phases, codes = random_slots()
    protocol = SlotSchedule(torch.tensor(ports), phases.tolist(), torch.tensor(codes))
    effects = {"direct_db": 0, "doppler": 0.2, "hardware": {"cfo": 0.5}, "effects": [DeadElement()]}
    frames = simulate(SYSTEM, 1, math.inf, protocol=protocol, precision="double", **effects)
    names = "ris_to_bs", "user_to_ris_by_slot", "direct", "symbols", "cfo", "received"
    h, g, d, x, cfo, y = (getattr(frames, name)[0].numpy() for name in names)
    for j in range(20):
        turn = np.exp(2j * np.pi * np.outer(cfo, (j - 19 + np.arange(12) / 12) / 20))
        channel = h @ np.diag(phases[j] * [0, 1, 1]) @ g[j] + d
        np.testing.assert_allclose(y[j // 5, j % 5], channel[ports[j]] * codes[j] @ (x * turn))


def test_the_trilinear_receiver_decodes_a_users_slot_schedule():
    protocol = SlotSchedule(*random_slots())
    frames = simulate(SYSTEM, 4, 25, protocol=protocol)
    receiver = TrilinearReceiver(protocol)
    level = score(receiver(frames.received, frames.reference), frames).nmse_db
    assert level < -25
    row = evaluate(receivers=["mine"], catalog={"mine": receiver}, **SMALL).rows[0]
    assert row["nmse_db"] == pytest.approx(level, abs=0.01)
    ports, phases, codes = random_slots()
    with pytest.raises(ValueError, match="does not determine H, G and X"):
        TrilinearReceiver(SlotSchedule(ports, phases, codes[:, [0, 0]]))
    with pytest.raises(ValueError, match="No slot selects port 0"):
        TrilinearReceiver(SlotSchedule(ports + 1, phases, codes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hidden, "must be an instance"),
        (Protocol, "needs the method mixing"),
        (lambda: Hidden(USUAL.phases[:4]), r"must return A of shape .*system.slots"),
        (lambda: Hidden(USUAL.phases, math.nan), "not finite"),
        (lambda: SlotSchedule(*random_slots(slots=10)), "system.slots to be 10"),
        (lambda: SlotSchedule(*random_slots(), (3, 5, 2)), "frame_shape must be"),
        (lambda: SlotSchedule(random_slots()[0] + 1, *random_slots()[1:]), "to be 5.*subtract 1"),
        (lambda: SlotSchedule(*random_slots()[:2], USUAL.codes), "one row for each slot"),
    ],
)
def test_a_protocol_that_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        simulate(SYSTEM, 1, 10, protocol=make())


def test_a_protocol_that_adds_power_or_leaves_the_states_does_not_pass_silently():
    with pytest.warns(AccuracyWarning, match=r"delivers [56]\.\d dB more power"):
        simulate(SYSTEM, 1, 10, protocol=Hidden(USUAL.phases, 2))
    with pytest.raises(ValueError, match="not among the surface's 2 states"):
        simulate(SYSTEM, 1, 10, protocol=FLIPPED, hardware={"ris_states": "1bit"})


def test_the_genie_and_the_bound_of_ntfas_take_only_its_frames():
    frames = simulate(SYSTEM, 2, 30, protocol=Hidden(FLIPPED.phases))
    for reference in data_aided, lambda frames: cramer_rao_bound(frames, 30):
        with pytest.raises(ValueError, match="sent under Hidden"):
            reference(frames)
    frames = simulate(SYSTEM, 2, 30, protocol=FLIPPED)
    assert score(data_aided(frames), frames).nmse_db < -35


def test_each_receiver_of_a_comparison_gets_the_frames_of_its_protocol():
    catalog = {
        "flipped": BALSReceiver(FLIPPED),
        "hidden": with_protocol(BALSReceiver(FLIPPED), Hidden(FLIPPED.phases)),
        "usual": with_protocol(BALSReceiver(USUAL), Hidden(USUAL.phases)),
    }
    rows = evaluate(receivers=[*catalog, "bals"], catalog=catalog, **SMALL).rows
    found = {row["receiver"]: (row["nmse_db"], row["spectral_efficiency"]) for row in rows}
    assert found["hidden"] == pytest.approx(found["flipped"], abs=0.01)
    assert found["usual"] == pytest.approx(found["bals"], abs=0.01)
    assert found["hidden"][0] < -25


def test_a_module_is_trained_on_the_frames_of_its_protocol():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.protocol, self.bals = Hidden(FLIPPED.phases), BALSReceiver(FLIPPED)
            self.gain = torch.nn.Parameter(torch.tensor(0.8))

        def forward(self, received, reference):
            return self.bals(self.gain * received, reference)

    options = {"system": SYSTEM, "snr_db": [20, 30], "steps": 15, "batch_size": 4}
    training = train(Network, learning_rate=0.03, **options)
    assert training.receiver.gain.item() == pytest.approx(1, abs=0.07)
    with pytest.raises(ValueError, match="under its own protocol"):
        train(Network, loss="self_supervised", **options)


def test_the_beyond_diagonal_study_recovers_its_channels_without_noise(study):
    assert len(EXAMPLE.read_text("utf-8").splitlines()) <= 80
    receiver = study["receiver"](design_schedule(study["SYSTEM"]))
    surface = receiver.protocol.surface
    torch.testing.assert_close(surface @ surface.mH, torch.eye(4).to(surface).expand_as(surface))
    assert surface.abs().min() > 0.4
    for precision in "single", "double":
        frames = simulate(
            study["SYSTEM"], 8, math.inf, protocol=receiver.protocol, precision=precision
        )
        estimate = receiver(frames.received, frames.reference)
        assert score(estimate, frames).nmse_db < -100
        # A full Theta sees every product H[n,r] G[s,k], and the cascade only those with r = s.
        found, true = (
            torch.einsum("fnr,fsk->fnrsk", each.ris_to_bs, each.user_to_ris)
            for each in (estimate, frames)
        )
        assert (found - true).norm() < 1e-5 * true.norm()


def test_the_beyond_diagonal_study_compares_both_surfaces(study):
    rows = study["compare"](snr_db=[0, 20], frames=16, workers=1).rows
    levels = {(row["receiver"], row["snr_db"]): row["nmse_db"] for row in rows}
    for name in "fast", "beyond_diagonal":
        assert levels[name, 20] == pytest.approx(levels[name, 0] - 20, abs=1)
        assert levels[name, 20] < -30


def test_a_schedule_that_adds_power_does_not_win_a_comparison_silently():
    ports, phases, codes = random_slots()
    with pytest.warns(AccuracyWarning, match=r"delivers 6\.0 dB more power"):
        simulate(SYSTEM, 1, 10, protocol=SlotSchedule(ports, phases, 2 * codes))
    with pytest.warns(AccuracyWarning, match="not as angles"):
        simulate(SYSTEM, 1, 10, protocol=SlotSchedule(ports, np.angle(phases), codes))
    loud = BALSReceiver(USUAL.replace(codes=3 * USUAL.codes))
    with pytest.warns(AccuracyWarning, match=r"delivers 9\.5 dB more power"):
        evaluate(receivers=["loud"], catalog={"loud": loud}, design="none", **SMALL)


@pytest.mark.parametrize(
    "change",
    [lambda a: a * torch.randn(*a.shape[:3], 1, 1).sign(), lambda a: a / a.abs().std() / 2],
    ids=["random", "normalised over the frames"],
)
def test_a_mixing_that_depends_on_more_than_the_frames_channels_draws_a_warning(change):
    class Unsteady(Hidden):
        def mixing(self, ris_to_bs, user_to_ris):
            return change(super().mixing(ris_to_bs, user_to_ris))

    with pytest.warns(AccuracyWarning, match="change with the batch size"):
        simulate(SYSTEM, 1, 10, protocol=Unsteady(USUAL.phases))


def test_a_comparison_says_when_it_does_not_use_a_receivers_protocol(capsys):
    class NoSubclass:
        mixing = USUAL.mixing

    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = with_protocol(BALSReceiver(USUAL), Hidden(USUAL.phases))

        def forward(self, received, reference):
            return self.inner(received, reference)

    catalog = {
        "not_built": with_protocol(BALSReceiver(USUAL), Hidden),
        "no_subclass": with_protocol(BALSReceiver(USUAL), NoSubclass()),
        "wrapper": Wrapper,
        "right": Wrapper().inner,
    }
    with pytest.warns(AccuracyWarning) as caught:
        evaluate(receivers=list(catalog), catalog=catalog, **SMALL)
    text = " ".join(str(each.message) for each in caught)
    assert text.count("are not sent under its protocol") == 2
    assert "protocol = Hidden(...)" in text
    assert "class NoSubclass(Protocol)" in text
    assert "A part of wrapper holds another protocol" in text
    assert (
        "efficiency of right is that of a link with a diagonal surface" in capsys.readouterr().out
    )


def test_weights_from_another_protocol_do_not_meet_the_frames_of_ntfas_silently(tmp_path):
    def network(schedule):
        bals = BALSReceiver(schedule, init="algebraic", layers=2, learnable=True)
        return with_protocol(bals, Hidden(USUAL.phases))

    path = tmp_path / "own.ckpt"
    train(network, system=SYSTEM, steps=1, batch_size=4, validation={"frames": 4}).save(path)
    options = {"checkpoint": path, "design": "none", **SMALL}
    with pytest.raises(ValueError, match="trained under your own protocol, and unrolled is sent"):
        evaluate(receivers=["unrolled"], **options)
    with pytest.warns(AccuracyWarning, match="Set receiver.protocol again"):
        load_receiver(path)
    (row,) = evaluate(receivers=["mine"], catalog={"mine": network}, **options).rows
    assert row["nmse_db"] < -25
