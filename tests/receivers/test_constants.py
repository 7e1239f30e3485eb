"""What is kept between calls never changes a later call's result."""

import torch

from ntfas_torch import BALSReceiver, RefinedReceiver, System, design_schedule, score, simulate


def test_a_first_call_in_inference_mode_leaves_gradients_possible():
    frames = simulate(System(users=3, symbols=17), 2, 10, modulation="8psk")
    receiver = RefinedReceiver(frames.schedule, "8psk")
    with torch.inference_mode():
        first = receiver(frames.received, frames.reference)
    received = frames.received.clone().requires_grad_()
    second = receiver(received, frames.reference)
    second.cascade.abs().sum().backward()
    torch.testing.assert_close(second.cascade, first.cascade.clone())
    assert received.grad.isfinite().all()
    assert received.grad.any()


def test_a_schedule_that_is_changed_in_place_is_followed():
    schedule = design_schedule(System())
    receiver, frames = BALSReceiver(schedule, init="algebraic"), simulate(schedule, 4, 20)
    assert score(receiver(frames.received, frames.reference), frames).nmse_db < -30
    schedule.phases.neg_()
    estimate = receiver(frames.received, frames.reference)
    torch.testing.assert_close(estimate.cascade, -frames.cascade, atol=0.1, rtol=0)
    schedule.phases = -schedule.phases
    assert score(receiver(frames.received, frames.reference), frames).nmse_db < -30
