"""What every receiver promises about shapes, scale and bad frames."""

import numpy as np
import pytest
import torch

from ntfas_torch import BALSReceiver, RefinedReceiver, score, simulate
from ntfas_torch.bals import cache
from ntfas_torch.receivers import batch

FIELDS = ("symbols", "ris_to_bs", "user_to_ris", "cascade", "iterations", "converged", "ok")


@pytest.fixture(params=["bals", "fast", "unrolled", "refined"])
def receiver(request, schedule):
    return {
        "bals": lambda: BALSReceiver(schedule),
        "fast": lambda: BALSReceiver(schedule, init="algebraic"),
        "unrolled": lambda: BALSReceiver(schedule, init="algebraic", layers=4, learnable=True),
        "refined": lambda: RefinedReceiver(schedule, modulation="16psk"),
    }[request.param]().requires_grad_(False)


@pytest.fixture(scope="module")
def frames(schedule):
    return simulate(schedule, 6, 10)


@pytest.mark.parametrize("axes", [(), (0,), (6,), (2, 3)])
def test_batch_axes_are_optional(receiver, frames, axes):
    count = int(np.prod(axes))
    received = frames.received[:count].reshape(*axes, 5, 10, 4, 100)
    estimate = receiver(received.numpy(), frames.reference[:count].reshape(*axes, 4, 1).numpy())
    shapes = [(4, 100), (8, 8), (8, 4), (32, 8), (), (), ()]
    assert [getattr(estimate, name).shape for name in FIELDS] == [(*axes, *s) for s in shapes]


def test_a_frame_does_not_depend_on_its_batch_or_its_chunk(receiver, frames, monkeypatch):
    together = receiver(frames.received, frames.reference)
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 1)
    alone = receiver(frames.received, frames.reference)
    for name in FIELDS:
        torch.testing.assert_close(getattr(alone, name), getattr(together, name), atol=1e-4, rtol=0)


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_the_cache_changes_neither_results_nor_gradients(receiver, schedule, snr_db, monkeypatch):
    frames = simulate(schedule, 7, snr_db, precision="double")

    def run(cached_frames):
        monkeypatch.setattr(cache, "_BYTES_PER_THREAD", cached_frames * frames.received[0].nbytes)
        received = frames.received.clone().requires_grad_()
        estimate = receiver(received, frames.reference)
        (estimate.symbols.real.sum() + estimate.cascade.imag.sum()).backward()
        return [received.grad, *(getattr(estimate, name) for name in FIELDS)]

    # A cache of one frame is not used at all. One of three leaves a last piece of one.
    torch.testing.assert_close(run(3), run(1), atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-30, 30])
def test_the_scale_does_not_matter(receiver, frames, scale):
    plain = receiver(frames.received, frames.reference)
    scaled = receiver(frames.received * scale, frames.reference)
    assert scaled.symbols.dtype == torch.complex64
    torch.testing.assert_close(scaled.symbols, plain.symbols, atol=1e-4, rtol=0)
    torch.testing.assert_close(scaled.cascade / scale, plain.cascade, atol=1e-4, rtol=0)


def test_bad_frames_are_flagged_and_spoil_no_other(receiver, frames):
    received, reference = frames.received.clone(), frames.reference.clone()
    received[0, 0, 0, 0, 0], received[2], received[3, 1], reference[5, 1] = (
        torch.nan,
        0,
        torch.inf,
        0,
    )
    estimate, clean = receiver(received, reference), receiver(frames.received, frames.reference)
    assert estimate.ok.tolist() == [False, True, False, False, True, False]
    for name in FIELDS:
        values = getattr(estimate, name)
        torch.testing.assert_close(values[estimate.ok], getattr(clean, name)[estimate.ok])
        assert not values[~estimate.ok].any()
    assert score(estimate, frames).nmse[~estimate.ok].tolist() == [1] * 4


def test_h_has_unit_columns_and_a_real_first_row(receiver, frames):
    h = receiver(frames.received, frames.reference).ris_to_bs
    np.testing.assert_allclose(h.abs().square().mean(1), 1, rtol=1e-5)
    assert (h[:, 0].imag == 0).all()
    assert (h[:, 0].real >= 0).all()


def test_the_input_is_left_as_it_was(receiver, frames):
    received, reference = frames.received.clone(), frames.reference.clone()
    receiver(received, reference)
    assert torch.equal(received, frames.received)
    assert torch.equal(reference, frames.reference)


def test_the_iteration_limit_is_reported(schedule, frames):
    estimate = BALSReceiver(schedule, max_iterations=2)(frames.received, frames.reference)
    assert estimate.iterations.tolist() == [2] * 6
    assert estimate.ok.all()
    assert not estimate.converged.any()


def test_wrong_shapes_are_explained(schedule, frames):
    with pytest.raises(ValueError, match="Permute its axes"):
        BALSReceiver(schedule)(frames.received.transpose(1, 2), frames.reference)
    with pytest.raises(ValueError, match=r"X\[..., :1\]"):
        BALSReceiver(schedule)(frames.received, frames.symbols[..., 0])
    with pytest.raises(ValueError, match="one row for each frame"):  # as many frames as users
        BALSReceiver(schedule)(frames.received[:4], frames.symbols[:4, :, 0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"init": "algebric"}, "Did you mean algebraic"),
        ({"init": np.ones((3, 100))}, "K = 4"),
        ({"learnable": True}, "Give layers"),
        ({"layers": 0}, "at least 1"),
        ({"tolerance": float("nan")}, "finite"),
    ],
)
def test_bad_options_are_explained(schedule, options, cause):
    with pytest.raises(ValueError, match=cause):
        BALSReceiver(schedule, **options)
