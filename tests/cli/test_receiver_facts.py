"""A comparison goes by what a receiver says about itself, and never by its type."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Effect,
    Estimate,
    Jakes,
    PilotReceiver,
    Schedule,
    System,
    TrackingReceiver,
    design_schedule,
    evaluate,
    simulate,
)
from ntfas_torch.bals.problem import Solution
from ntfas_torch.experiments.case import build_case
from ntfas_torch.experiments.scoring import score_batch
from ntfas_torch.options.compose import compose, resolved

SYSTEM = System(users=2, ris_elements=4, slots=4, symbols=20)
SMALL = {"system": SYSTEM, "snr_db": 20, "design": "none", "frames": 4, "workers": 1}


def rows(catalog, **options):
    found = evaluate(receivers=list(catalog), catalog=catalog, **SMALL | options).rows
    return {row["receiver"]: row for row in found}


def case_of(catalog):
    return build_case(resolved(compose("evaluate", receivers=list(catalog), catalog=catalog)[0]))


class Wrapper:
    def __init__(self, inner, **facts):
        vars(self).update(facts, inner=inner)

    def __call__(self, received, reference):
        return self.inner(received, reference)


class Network(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, received, reference):
        return self.inner(received, reference)


class Clipping(Effect):
    def change_received(self, received, draws):
        return received * (3 / received.abs()).clamp_max(1)


def test_frames_are_sent_under_the_schedule_that_any_receiver_holds():
    usual = design_schedule(SYSTEM)
    flipped = Schedule(usual.selection, usual.phases.flip(0), usual.codes)
    inner = BALSReceiver(flipped)
    catalog = {
        "inner": inner,
        "wrapped": Wrapper(inner, schedule=flipped),
        "protocol_first": Wrapper(inner, protocol=flipped, schedule=usual),
        "other_meaning": Wrapper(inner, protocol="pf", schedule=flipped),
        "reweighted": BALSReceiver(usual.with_weights(usual.phases.flip(0), usual.codes)),
    }
    levels = [row["nmse_db"] for row in rows(catalog).values()]
    assert levels[0] < -15
    assert levels == pytest.approx(levels[:1] * 5, abs=1e-3)
    with pytest.warns(AccuracyWarning, match="keep it as self.schedule"):
        rows({"silent": Network(inner)})


@pytest.mark.filterwarnings("ignore::ntfas_torch.AccuracyWarning")
def test_the_mark_of_ignored_effects_follows_what_is_stated():
    class Subclass(BALSReceiver):
        pass

    class Tracker(TrackingReceiver):
        pass

    inner = BALSReceiver(design_schedule(SYSTEM))
    catalog = {
        "subclass": Subclass,
        "tracker": Tracker,
        "silent": Wrapper(inner),
        "names": Wrapper(inner, modelled_effects=["Clipping", "hardware.cfo"]),
        "limits": Wrapper(inner, modelled_effects={"hardware.cfo": 0.01, "Clipping": 1}),
    }
    found = rows(catalog, hardware={"cfo": 0.05}, effects=[Clipping()])
    assert {name: set((row["ignores"] or "").split(", ")) for name, row in found.items()} == {
        "subclass": {"hardware.cfo", "Clipping"},
        "tracker": {"Clipping"},
        "silent": {""},
        "names": {""},
        "limits": {"hardware.cfo"},
    }
    with pytest.raises(ValueError, match="modelled_effects must be a list of names"):
        rows({"mine": Wrapper(inner, modelled_effects="doppler")})


@pytest.mark.filterwarnings("ignore::ntfas_torch.AccuracyWarning")
def test_facts_can_be_assigned_and_their_names_may_mean_other_things():
    class Older(BALSReceiver):
        def __init__(self, schedule):
            super().__init__(schedule)
            self.fixed_depth, self.modelled_effects = 4, ["Clipping"]

        def pilots(self):
            raise AssertionError

    row = rows({"mine": Older}, effects=[Clipping()], doppler=0.01)["mine"]
    assert row["ignores"] == "doppler"


def test_a_wrapper_can_ask_for_pilots():
    class OwnPilots(Wrapper):
        def pilots(self, system, modulation):
            return self.inner.pilots(system, modulation)

    system = replace(SYSTEM, references=2)
    inner = PilotReceiver(design_schedule(system))
    found = rows({"inner": inner, "wrapped": OwnPilots(inner)}, system=system)
    assert found["wrapped"]["nmse_db"] == found["inner"]["nmse_db"] < -5


def test_stated_memory_and_depth_reach_the_run():
    class Hungry(Wrapper):
        def workspace(self, system):
            return 2**24

    inner = BALSReceiver(design_schedule(System()), layers=2)
    assert case_of({"mine": Hungry(inner)}).batch_size < case_of({"mine": inner}).batch_size / 8
    catalog = {"a": Wrapper(inner), "b": Wrapper(inner, fixed_depth=True), "c": Network(inner)}
    assert case_of(catalog).record()["fixed_depth"] == ["b", "c"]


def test_a_subclass_that_overwrites_its_input_harms_no_other_receiver():
    class Careless(BALSReceiver):
        def forward(self, received, reference):
            estimate = super().forward(received, reference)
            received.numpy()[:] = 0
            return estimate

    found = rows({"careless": Careless, "next": BALSReceiver})
    assert found["next"]["nmse_db"] == found["careless"]["nmse_db"] < -15


def test_a_schedule_from_with_weights_serves_as_a_new_one_does():
    system = replace(SYSTEM, ports=32, blocks=4)
    frames = simulate(system, 2, 30, channel=Jakes(1))
    usual = frames.schedule
    phases, codes = 3 * usual.phases.flip(0), usual.codes * torch.arange(1, 5)[:, None]
    new = usual.replace(phases=phases, codes=codes)
    inputs = frames.receive(new, 10), frames.reference
    found = [BALSReceiver(each)(*inputs) for each in (new, usual.with_weights(phases, codes))]
    assert torch.equal(found[0].cascade, found[1].cascade)


def test_every_field_of_a_solution_reaches_the_estimate():
    assert set(Solution._fields) <= {field.name for field in fields(Estimate)}


def test_the_released_words_for_methods_and_batches_still_work():
    case = case_of({"mine": BALSReceiver})
    entrant = case.entrants["mine"]
    assert entrant.contender is case.methods["mine"].method
    assert replace(case, entrants={}).methods == {}
    scores = score_batch(case, trial=case.trial(0, 2), snr_db=10)
    assert np.all(scores["mine"]["nmse"] < 0.1)


def test_a_rate_without_an_estimate_of_the_direct_link_draws_a_warning():
    def without_direct(schedule):
        bals = BALSReceiver(schedule)
        return Wrapper(lambda *frames: replace(bals(*frames), direct=None))

    options = {"direct_db": 10, "design": "auto", "system": replace(SYSTEM, slots=5)}
    with pytest.warns(AccuracyWarning, match="no estimate of the direct link") as caught:
        rows({"whole": BALSReceiver, "mine": without_direct}, **options)
    assert {str(each.message).split()[0] for each in caught} == {"mine"}
