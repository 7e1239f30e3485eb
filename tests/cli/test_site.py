"""Surveys and the receiver `site`, in Python and in the commands, on a surface of 8 x 8."""

import copy
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from ntfas_torch import (
    AccuracyWarning,
    RecordedChannel,
    SiteReceiver,
    System,
    TurboReceiver,
    check_fit,
    design_schedule,
    evaluate,
    load_receiver,
    save_receiver,
    score,
    simulate,
    train,
)
from ntfas_torch.options.compose import compose
from ntfas_torch.receivers.checkpoint import read_trained, shipped_checkpoint
from ntfas_torch.training.survey.forecast import warn_if_miscalibrated
from tests.cli.helpers import column, offers, rows
from tests.cuda_stand_in import cuda_card
from tests.outside import shared_file

SITE = {"channel": "geometric", "site_seed": 1}
TYPED = "channel=geometric", "site_seed=1", "system.ris_elements=64", "snr_db=10", "workers=1"
BRIEF = {"receiver": "site", "survey_frames": 24, "sparse_steps": 4}


@pytest.fixture(autouse=True)
def _few_lessons(monkeypatch):
    shorten(monkeypatch)


def shorten(patch):
    """Fewer numbers of slots and fewer examples, which is where a survey's time goes."""
    patch.setattr("ntfas_torch.training.survey.examples.SLOTS", (6, 10))
    patch.setattr("ntfas_torch.training.survey.examples._EXAMPLES_PER_FOLD", 96)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    options = {"system": {"ris_elements": 64}, "snr_db": 10, "validation": {"every": 40}}
    options |= {"steps": 80, "learning_rate": 0.05}
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        model = {"receiver": "site", "survey_frames": 80}
        return train(model, **SITE, **options, output=folder), folder / "best.ckpt"


def sent(frames=24, snr_db=10, sizes=None, **options):
    system = System(ris_elements=64, **(sizes or {}))
    return simulate(system, frames, snr_db, seed=7, **(SITE | options))


@torch.no_grad()
def decoded(survey, frames, **options):
    receiver = SiteReceiver(frames.schedule, survey[1], frames.constellation, **options)
    estimate = receiver(frames.received, frames.reference)
    return estimate, score(estimate, frames).nmse_db


def expected_db(estimate):
    return float(10 * estimate.expected_nmse.mean().log10())


def recorded(path, frames, **more):
    schedule = frames.schedule
    arrays = {"Y": frames.received, "x1": frames.reference, "ports": schedule.selection}
    arrays |= {"Theta": schedule.phases, "C": schedule.codes, **more}
    np.savez(path, **{name: np.asarray(values) for name, values in arrays.items()})


def test_a_survey_leaves_its_forecast_and_its_map(survey):
    training, checkpoint = survey
    for name in ("beam_powers.png", "forecast.pdf", "learning_curve.png", "last.ckpt"):
        assert checkpoint.with_name(name).stat().st_size
    assert [row["slots"] for row in rows(checkpoint.parent, "forecast.csv")] == ["6", "10"]
    assert training.curve[-1]["validation_loss"] < training.curve[0]["validation_loss"] - 0.05
    assert training.forecast[1]["nmse_db"] == pytest.approx(decoded(survey, sent(48))[1], abs=3)


def test_a_brief_survey_warns_of_its_expected_nmse_and_not_of_its_few_slots(run):
    site = "channel=geometric", "site_seed=1", "system.ris_elements=16"
    brief = "model.receiver=site", "model.survey_frames=16", "steps=1"
    printed = run("train", *site, *brief, "output=brief")
    assert "Do not rely on the expected NMSE" in printed
    assert "64 user channels: 52 for training" in printed
    assert "slow and poor" not in printed
    options = *site, "checkpoint=brief/best.ckpt", "snr_db=10", "frames=2", "design=none"
    printed = run("evaluate", *options, "receivers=[site,perfect_csi]", "output=alone")
    assert "expected NMSE dB" in printed
    assert "slow and poor" not in printed
    assert "slow and poor" in run("evaluate", *options, "receivers=[site,fast]", "output=both")


@pytest.mark.parametrize(
    ("expected", "floor", "warns"),
    [(-27.5, 0, False), (-26.5, 0, True), (-33.5, 0, True), (-20, 0.01, False)],
)
def test_the_expected_nmse_may_be_3_db_off(expected, floor, warns, monkeypatch):
    said = []
    monkeypatch.setattr("ntfas_torch.training.survey.forecast.log.warning", said.append)
    warn_if_miscalibrated([{"slots": 6, "nmse_db": -30, "expected_nmse_db": expected}], floor, 10)
    assert bool(said) == warns


def test_each_part_adds_to_h_alone(survey):
    frames = sent(48)
    alone = decoded(survey, frames, priors="white")[1]
    sparse = decoded(survey, frames, priors="sparse")[1]
    estimate, trained = decoded(survey, frames)
    assert -4 < alone < 0
    assert trained < min(sparse, decoded(survey, frames, trained=False)[1]) < -15
    assert expected_db(estimate) == pytest.approx(trained, abs=3)
    assert estimate.converged.all()
    assert check_fit(estimate, frames.received, frames.schedule).fits.all()


@pytest.mark.parametrize(
    ("options", "most_db"),
    [
        ({"sizes": {"users": 8, "blocks": 8}}, -15),
        ({"sizes": {"users": 1}}, -15),
        ({"sizes": {"symbols": 12}}, -12),
        ({"sizes": {"slots": 70}}, -32),
        ({"modulation": "16qam"}, -15),
        ({"hardware": {"ris_states": "1bit"}}, -14),
        ({"direct_db": 10}, -14),
        ({"precision": "double", "snr_db": math.inf}, -17),
    ],
)
def test_one_checkpoint_serves_other_frames(survey, options, most_db):
    frames = sent(12, **options)
    estimate, level = decoded(survey, frames)
    assert level < most_db
    assert estimate.converged.all()
    assert estimate.cascade.dtype == frames.received.dtype
    assert ((estimate.llr > 0) != frames.constellation.bits(frames.labels)).float().mean() < 0.02
    if frames.direct is not None:
        assert (estimate.direct - frames.direct).norm() < 0.05 * frames.direct.norm()


def test_a_frame_does_not_depend_on_its_units_or_on_other_frames(survey):
    frames = sent(4)
    receiver, received = load_receiver(survey[1]), frames.received.clone()
    received[1], received[2] = received[1] * 1e-14, torch.nan
    usual, mixed = (receiver(each, frames.reference) for each in (frames.received, received))
    assert mixed.ok.tolist() == [True, True, False, True]
    assert (mixed.cascade[1] * 1e14 - usual.cascade[1]).norm() < 1e-2 * usual.cascade[1].norm()
    alone = receiver(frames.received[3], frames.reference[3])
    assert (alone.cascade - mixed.cascade[3]).norm() < 1e-2 * alone.cascade.norm()
    assert alone.expected_nmse.shape == ()


def test_rayleigh_users_get_what_the_data_support_and_a_warning(survey):
    ris_to_bs, rayleigh = sent().ris_to_bs, sent(channel="rayleigh").user_to_ris
    frames = sent(channel=RecordedChannel(ris_to_bs, rayleigh), site_seed=None)
    with pytest.warns(AccuracyWarning, match="too few for the channel at hand"):
        (estimate, level), (_, white) = (
            decoded(survey, frames, priors=priors) for priors in ("all", "white")
        )
    assert level < white + 0.5
    assert expected_db(estimate) == pytest.approx(level, abs=2)
    assert estimate.converged.all()


@pytest.mark.parametrize("site_seed", [2, 3, None])
def test_frames_of_another_site_are_flagged(survey, site_seed):
    with pytest.warns(AccuracyWarning, match="Survey it again"):
        estimate, _ = decoded(survey, sent(20, site_seed=site_seed))
    assert estimate.converged.sum() <= 1
    assert (estimate.expected_nmse[~estimate.converged] == 1).all()


def test_gradients_match_finite_differences_after_inference(survey):
    frames = sent(1, precision="double")
    receiver = SiteReceiver(frames.schedule, survey[1], layers=2)
    with torch.inference_mode():
        receiver(frames.received, frames.reference)

    def loss(received):
        return (receiver(received, frames.reference).cascade - frames.cascade).abs().square().sum()

    received, direction = (
        frames.received.clone().requires_grad_(),
        frames.noise.view(1, 5, 10, 4, -1),
    )
    loss(received).backward()
    ahead, behind = (loss(frames.received + step * direction).item() for step in (1e-6, -1e-6))
    slope = (received.grad.conj() * direction).sum().real.item()
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-3)
    assert receiver.site_stage.estimator.sparse.exponents.grad.abs().min() > 0


def test_the_receiver_is_copied_and_saved_whole(survey):
    frames, receiver = sent(2), survey[0].receiver
    expected = receiver(frames.received, frames.reference).cascade
    save_receiver(receiver, "again.ckpt")
    copies = copy.deepcopy(receiver), pickle.loads(pickle.dumps(receiver))
    for each in (*copies, load_receiver("again.ckpt"), SiteReceiver(frames.schedule, receiver)):
        assert torch.equal(each(frames.received, frames.reference).cascade, expected)


def test_what_it_cannot_do_is_refused_with_the_reason(survey):
    schedule, checkpoint = sent(1).schedule, survey[1]
    with pytest.raises(ValueError, match=r"system\.ris_elements=64"):
        load_receiver(checkpoint, design_schedule(System()))
    with pytest.raises(ValueError, match="no site"):
        SiteReceiver(schedule, shipped_checkpoint(4, "algebraic"))
    with pytest.raises(ValueError, match="needs a surveyed site"):
        SiteReceiver(schedule)
    with pytest.raises(ValueError, match="trained with 8 sparse steps"):
        SiteReceiver(schedule, checkpoint, sparse_steps=3)
    frames, trained = sent(1), schedule.replace(phases=schedule.phases.clone().requires_grad_())
    with pytest.raises(ValueError, match="no gradient can reach"):
        SiteReceiver(trained, checkpoint)(frames.received, frames.reference)


def test_a_code_is_decoded_and_turbo_builds_on_it(survey):
    pytest.importorskip("sionna")
    frames = sent(4, code="ldpc")
    estimate = TurboReceiver(load_receiver(survey[1]))(frames.received, frames.reference)
    assert (estimate.bits == frames.bits).all()
    assert score(estimate, frames).nmse_db < -15
    given = {"system": {"ris_elements": 64}, "snr_db": 10, "frames": 4, "design": "none"}
    (row,) = evaluate(**SITE, **given, receivers=["site"], checkpoint=survey[1], code="ldpc").rows
    assert row["bler"] == 0


def test_a_short_frame_is_refused_with_the_route_and_runs_with_a_site(run, survey):
    assert "model.receiver=site" in run("evaluate", *TYPED, status=2)
    assert "checkpoint=DIR" in run("evaluate", *TYPED, "receivers=[site]", status=2)
    options = *TYPED, f"checkpoint={survey[1]}", "frames=8"
    options += ("default_receivers=[bals,refined,unrolled,perfect_csi,random_design]",)
    assert "Leaving out refined" in run("evaluate", *options, "export.frames=8", "output=out")
    found = {row["receiver"]: row for row in rows("out")}
    assert list(found) == ["site", "perfect_csi", "random_design"]
    rates = [float(found[name]["spectral_efficiency"]) for name in ("site", "perfect_csi")]
    assert rates[0] > 0.95 * rates[1]

    for shard in (0, 1):
        run(
            "evaluate",
            *options,
            "receivers=[site]",
            "shards=2",
            f"shard={shard}",
            f"output=s/{shard}",
        )
    run("report", "s", "--output", "merged")
    for name in ("nmse_db", "expected_nmse_db"):
        assert float(column("merged", name)[0]) == pytest.approx(
            float(found["site"][name]), abs=0.1
        )

    files = "input=out/frames_snr10.mat", "output=estimates.mat"
    printed = run("decode", *files, "receiver=site", f"checkpoint={survey[1]}")
    assert "Expected NMSE" in printed
    assert "Warning" not in printed
    assert loadmat("estimates.mat")["expected_nmse"].size == 8


def test_recordings_need_no_truth_and_their_truth_is_not_read(run, survey):
    frames = sent(24, sizes={"slots": 64, "symbols": 20}, first_frame=1000)
    recorded("plain.npz", frames)
    wrong = frames.user_to_ris.clone()
    wrong[::2] = torch.nan
    recorded("wrong.npz", frames, H=frames.ris_to_bs.flip(1), G=wrong)
    found = [
        train("site", input=f"{name}.npz", modulation="16psk", steps=2)
        for name in ("plain", "wrong")
    ]
    short = sent()
    first, second = (
        SiteReceiver(short.schedule, each.receiver)(short.received, short.reference)
        for each in found
    )
    assert torch.equal(first.cascade, second.cascade)
    assert score(first, short).nmse_db < decoded(survey, short, trained=False)[1] + 2

    recorded("short.npz", short)
    printed = run("train", "model.receiver=site", "input=short.npz", "modulation=16psk", status=2)
    assert "Record frames with 64 slots" in printed


def test_knowing_h_beats_the_bound_which_is_marked(run, monkeypatch):
    monkeypatch.setattr("ntfas_torch.training.survey.run.draw_training", lambda *_: None)
    brief = "model.receiver=site", "model.survey_frames=40", "steps=2", "snr_db=10"
    ((fix, _),) = offers(run("train", *brief, "output=site", status=2))
    assert "Surveying" in run("train", *brief, *fix, "output=site")
    assert "Carrying on from step 2" in run("train", *brief, *fix, "output=site")
    options = "checkpoint=site/best.ckpt", "snr_db=10", "frames=100", "design=none", "output=out"
    printed = run("evaluate", *fix, *options, "receivers=[site,crb_known_symbols]")
    assert "does not apply to site" in printed
    site, bound = rows("out")
    assert float(site["nmse_db"]) < float(bound["nmse_db"]) - 3.5
    assert (site["ignores"], bound["ignores"]) == ("", "the H known to site")


def test_dense_antennas_with_a_direct_link_and_few_states_on_a_card():
    options = {"channel": {"model": "geometric", "aperture": 2}, "site_seed": 1, "snr_db": 15}
    options |= {"system": {"ports": 40, "ris_elements": 36}, "direct_db": 0}
    options |= {"hardware": {"ris_states": "2bit"}}
    with cuda_card() as card:
        train(BRIEF, **options, steps=2, device="cuda").save("site.ckpt")
        given = {"receivers": ["site", "perfect_csi"], "checkpoint": "site.ckpt", "frames": 8}
        site, perfect = evaluate(**options, **given, device="cuda").rows
    assert card.calls
    assert site["nmse_db"] < -15
    assert site["spectral_efficiency"] > 0.98 * perfect["spectral_efficiency"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": {"receiver": "site", "ris_grid": [3, 3]}}, r"such as \[2,4\]"),
        ({"model": {"receiver": "site", "survey_frames": 2}}, "survey_frames"),
        ({"model": {"receiver": "site", "learn": {"schedule": True}}}, "site alone"),
    ],
)
def test_a_survey_refuses_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        train(**options, site_seed=1)


def test_the_experiment_runs_on_the_site_of_its_survey(run, survey):
    surveyed, tested = (compose(each, experiment="site")[0] for each in ("train", "evaluate"))
    assert all(surveyed[name] == tested[name] for name in ("channel", "site_seed", "system"))
    assert surveyed["model"]["receiver"] == "site"
    smaller = "system.ris_elements=64", "system.slots=64", "frames=2", "design=svd", "output=out"
    run("evaluate", "experiment=site", f"checkpoint={survey[1]}", *smaller)
    assert len(set(column("out", "nmse_db"))) == len(rows("out")) == 6


def test_a_ray_traced_site_from_ten_slots():
    channel = {"path": shared_file("factory256.npz")}
    options = {"snr_db": 10, "system": {"symbols": 40}}
    train("site", channel=channel | {"realisations": [0, 50]}, **options, steps=1).save("site.ckpt")
    assert read_trained("site.ckpt").channel_file["stop"] == 50
    given = {"receivers": ["site"], "checkpoint": Path("site.ckpt"), "frames": 20, "snr_db": 10}
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        (row,) = evaluate(channel=channel | {"realisations": [50, 70]}, **given, design="none").rows
    assert row["nmse_db"] < -13
