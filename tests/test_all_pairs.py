"""What must hold for all pairs of modulation, users, channel, effect, frame length and receiver."""

from dataclasses import replace

import pytest
import torch

from benchmarks import all_pairs
from benchmarks.all_pairs import Run, design, measure, offered_runs, pairs_of, violations
from ntfas_torch import RefinedReceiver

FRAMES, SEED = 8, 0
DESIGN = design(SEED)


def test_the_design_covers_every_pair_that_the_package_offers():
    covered = set().union(*map(pairs_of, DESIGN))
    assert covered == set().union(*map(pairs_of, offered_runs()))
    sizes = [len(values) for values in all_pairs.FACTORS.values()]
    every_pair = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
    assert len(covered) == every_pair - 1  # no weights are shipped for one user


@pytest.mark.parametrize("run", DESIGN, ids=str)
def test_the_invariants_hold(run):
    if run.receiver == "turbo":
        pytest.importorskip("sionna")
    assert violations(measure(run, FRAMES, SEED)) == []


class Faulty(RefinedReceiver):
    """It has an error floor, and loses its first frame without saying so."""

    def forward(self, received, reference):
        estimate = super().forward(received, reference)
        gains = torch.tensor([-1] + [1.1] * (len(received) - 1))[:, None, None]
        return replace(estimate, user_to_ris=estimate.user_to_ris * gains)


def test_each_invariant_notices_a_planted_fault():
    def broken(found):
        return {text.partition(":")[0] for text in violations(found)}

    run = Run("refined", "none", "qpsk", "rayleigh", 4, 30)
    faulty = measure(run, FRAMES, SEED, catalog={"refined": {"_target_": Faulty}})
    assert broken(faulty) == {
        "error_falls_with_snr",
        "richer_is_not_worse",
        "lost_frames_are_flagged",
    }

    sound = measure(run._replace(effect="adc"), FRAMES, SEED)
    assert broken(sound) == set()
    better = {snr_db: scores.copy() for snr_db, scores in sound.scores.items()}
    better[-5]["refined"]["nmse"] /= 2
    assert broken(replace(sound, scores=better)) == {
        "nothing_passes_its_genie",
        "impairments_never_help",
    }
