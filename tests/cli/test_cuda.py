"""Whole commands on a stand-in for CUDA, and `ntfas-check`."""

import json
from pathlib import Path

import pytest
import torch

from ntfas_torch import BALSReceiver, System, check_fit, simulate
from ntfas_torch.bals import second_stage as separation
from ntfas_torch.experiments.batches import batch_end
from ntfas_torch.experiments.case import build_case
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.options.scenario import build_scenario
from ntfas_torch.selftest import suite
from ntfas_torch.training.fit import backend
from ntfas_torch.training.module import UnrolledTraining
from ntfas_torch.training.plan import build_plan, build_receiver
from tests.cli.helpers import QUICK, column, finish, rows, start
from tests.cuda_stand_in import cuda_card
from tests.receivers.test_parts import Gate, SoftDecisions, rank_one_stage2


def case(jobs=1, **options):
    return build_case(resolved(compose("evaluate", receivers=["refined"], **options)[0]), jobs=jobs)


def training(**options):
    options = resolved(compose("train", **options)[0])
    scenario = build_scenario(options)
    plan = build_plan(options, scenario)
    return UnrolledTraining(build_receiver(options["model"], scenario), plan)


def test_the_stand_in_refuses_what_a_card_does():
    with cuda_card():
        there = torch.ones(2, device="cuda")
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(2)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


def test_every_effect_is_evaluated_and_decoded(run):
    effects = "direct_db=0", "doppler=0.1", "hardware.cfo=0.3", "hardware.ris_states=2bit"
    effects += "hardware.ris_error_deg=1", "hardware.phase_noise_deg=1", "hardware.adc_bits=8"
    options = "frames=8", "snr_db=10", "channel=geometric", "design=ascent", "export.frames=4"
    with cuda_card() as card:
        run("evaluate", *effects, *options, "output=out")
        files = "input=out/frames_snr10.mat", "output=a.mat"
        run("decode", *files, "receiver=tracking", "modulation=16psk")
    assert card.calls
    assert json.loads(Path("out/run.json").read_text())["cases"][0]["gpu"] == "Stand-in"
    errors = {row["receiver"]: row["nmse_db"] for row in rows("out")}
    assert float(errors["tracking"]) < float(errors["data_aided"]) + 3 < -20


def test_frames_of_two_models_of_card_are_never_passed_off_as_the_same(run):
    shard = "evaluate", *QUICK, "shards=2"
    with cuda_card("A100"):
        run(*shard, "shard=0", "output=shards/0")
    with cuda_card("T4"):
        assert "A100" in run(*shard, "shard=0", "output=shards/0", status=2)
        run(*shard, "shard=1", "output=shards/1")
    assert "T4" in run("report", "shards", "--output", "merged", status=2)


def test_a_target_leaves_the_batch_large_and_the_stopping_points_alone(run):
    assert [batch_end(start, 8000, True) for start in (0, 128, 4096, 8000)] == [
        128,
        256,
        8000,
        16000,
    ]
    target = "evaluate", *QUICK, "frames=2000", "snr_db=5", "target_errors=2000"
    with cuda_card():
        assert case(target_errors=100).batch_size > 2000
        run(*target, "output=large")
        run(*target, "batch_size=128", "output=small")
    assert column("large", "frames") == column("small", "frames") != ["2000"]


def test_the_budget_counts_the_constellation_and_the_other_jobs():
    long = {"system": System(symbols=1000, slots=8, blocks=4)}
    with cuda_card():
        alone = case(**long, modulation="64qam").batch_size
        assert case(**long, modulation="256qam").batch_size < alone / 2
        assert case(4, **long, modulation="64qam").batch_size <= alone / 4
    with cuda_card(free_gib=4):
        assert case(**long, modulation="64qam").batch_size <= alone / 4


def test_the_check_of_fit_takes_no_svd(schedule):
    with cuda_card() as card:
        frames = simulate(schedule, 4, 10, device="cuda")
        assert not check_fit(frames, frames.received, schedule).is_misfit.any()
    assert not [name for name in card.calls if "svd" in name or "eig" in name]


def test_a_learned_schedule_takes_a_card_no_more_passes_than_the_cpu(monkeypatch):
    passes, update = [], separation.update_factors
    monkeypatch.setattr(separation, "update_factors", lambda *a: passes.append(1) or update(*a))
    for device in "cpu", "cuda":
        with cuda_card():
            module = training(model={"learn": {"schedule": True}}, device=device).to(device)
            module.receive(*module.training_frames(0, 0))
        passes.append(device)
    on_cpu = passes.index("cpu")
    assert 0 < len(passes) - on_cpu - 2 <= on_cpu + 2


@pytest.mark.parametrize("moved", [True, False], ids=["parts on the card", "parts on the host"])
def test_gradients_reach_a_users_parts_from_frames_on_the_card(moved):
    torch.manual_seed(0)
    with cuda_card():
        frames = simulate(System(), 4, 5, device="cuda")
        parts = {"damping": Gate(), "prior": SoftDecisions(), "stage2": rank_one_stage2}
        receiver = BALSReceiver(frames.schedule, layers=2, init="algebraic", **parts)
        estimate = receiver.to("cuda" if moved else "cpu")(frames.received, frames.reference)
        assert estimate.cascade.device.type == "cuda"
        (estimate.symbols - frames.symbols).abs().square().sum().backward()
        assert parts["damping"].net[2].weight.grad.abs().min() > 0


def test_ranks_take_the_gpus_from_the_named_one_and_need_no_nccl(monkeypatch):
    with cuda_card():
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
        plan = training(device="cuda:1", devices=2).plan
        with pytest.raises(ValueError, match=r"GPUs \[2, 3\]"):
            training(device="cuda:2", devices=2)
        monkeypatch.undo()
    assert plan.gpus == [1, 2]
    for has_nccl, expected in (True, "nccl"), (False, "gloo"):
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda has=has_nccl: has)
        assert backend(plan) == expected


def test_the_check_passes_as_a_command_on_the_cpu():
    assert "No check failed on cpu" in finish(start("check", "device=cpu"), 0)


def test_the_check_passes_on_a_sound_card(run):
    with cuda_card():
        printed = run("check", figures=True)
    assert "No check failed on cuda" in printed
    assert "ok   training" in printed


def test_the_check_notices_a_card_that_computes_wrongly(run, monkeypatch):
    def coarse(name, result):
        return result * 1.01 if name in ("matmul", "__matmul__", "bmm") else result

    chosen = {"simulation", "fast", "link design"}
    probes = suite.all_probes
    monkeypatch.setattr(suite, "all_probes", lambda d: (p for p in probes(d) if p[0] in chosen))
    with cuda_card(fault=coarse):
        printed = run("check", "device=cuda", status=1)
    assert all(f"FAIL {name}" in printed for name in chosen)
