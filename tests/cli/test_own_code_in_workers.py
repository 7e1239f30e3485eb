"""A user's code gives the same with workers as without, or the run says why it uses none."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from loky import process_executor

from ntfas_torch import BALSReceiver, Effect, System, evaluate
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.experiments import scheduler, workers
from ntfas_torch.experiments.methods import SemiBlind
from ntfas_torch.experiments.user_code import find_user_code

SMALL = {"snr_db": 10, "design": "none", "frames": 32, "batch_size": 16, "receivers": ["fast"]}
SMALL |= {"system": System(symbols=20)}
GENERATOR = np.random.default_rng(0)
PLUGIN = """import os, torch, beside
from ntfas_torch import BALSReceiver

class Mine:
    def __init__(self, schedule):
        self.inner, self.gain, self.home = BALSReceiver(schedule), 1 + torch.rand(()), os.getpid()

    def __call__(self, received, reference):
        if os.getpid() != self.home:
            beside.note(self.gain.item(), torch.rand(()).item())
        return self.inner(received, reference)
"""
BESIDE = """def note(*numbers):
    with open("notes", "a") as notes:
        print(*numbers, file=notes)
"""

needs_fork = pytest.mark.skipif(not workers.FORKS, reason="it patches what a fork inherits")


def nmse_db(**options):
    return evaluate(**SMALL | options).rows[0]["nmse_db"]


def test_a_receiver_with_a_thread_pool_runs_in_one_process(schedule):
    with ThreadPoolExecutor(1) as pool:

        def threaded(schedule):
            inner = BALSReceiver(schedule)
            return lambda y, x: pool.submit(inner, y, x).result()

        options = {"receivers": ["mine"], "catalog": {"mine": threaded}}
        alone = nmse_db(**options, workers=1)
        with pytest.warns(AccuracyWarning, match="one process.*cannot be copied"):
            assert nmse_db(**options, workers=2) == alone


def test_workers_share_random_weights_and_draw_different_numbers():
    Path("mine.py").write_text(PLUGIN)
    Path("beside.py").write_text(BESIDE)
    nmse_db(receivers=["mine"], catalog={"mine": {"_target_": "mine.py:Mine"}}, workers=2)
    gains, drawn = np.loadtxt("notes").T
    assert (len(set(gains)), len(set(drawn))) == (1, 2)


def test_an_effect_with_its_own_generator_stays_in_one_process():
    def noisy():
        class Noise(Effect):
            rng = np.random.default_rng(0)

            def change_received(self, received, draws):
                return received * float(self.rng.uniform(1, 2))

        return [Noise()]

    alone = nmse_db(effects=noisy(), workers=1)
    with pytest.warns(AccuracyWarning, match="Noise has a random generator of its own"):
        assert nmse_db(effects=noisy(), workers=2) == alone


def test_generators_are_found_wherever_they_are_kept():
    class Holder:
        def __init__(self, kept):
            self._kept = {"deep": [kept]}

    local = random.Random(0)
    for value in Holder(torch.Generator()), lambda: local.random(), lambda: GENERATOR.normal():
        assert find_user_code([value]).generator_owner
    for value in Holder(random.random), Holder(torch.default_generator), lambda: np.random.rand():  # noqa: NPY002
        assert find_user_code([value]) == (True, None)


@needs_fork
@pytest.mark.parametrize("options", [{"receivers": None}, {"doppler": 0.1, "channel": "jakes"}])
def test_built_in_code_is_forked_except_inside_a_loky_worker(monkeypatch, options):
    found = []

    def record(cases, *_):
        found.append(workers.can_fork(cases))
        monkeypatch.setattr(process_executor, "_CURRENT_DEPTH", 1)
        found.append(workers.can_fork(cases))
        sys.exit()

    monkeypatch.setattr(scheduler.workers, "score_in_workers", record)
    with pytest.raises(SystemExit):
        evaluate(**{"frames": 2, "workers": 2} | options)
    assert found == [True, False]


def test_workers_start_inside_a_loky_worker(monkeypatch):
    monkeypatch.setattr(process_executor, "_CURRENT_DEPTH", 1)
    assert nmse_db(workers=2) == pytest.approx(nmse_db(workers=1), abs=1e-3)


@needs_fork
def test_an_exception_that_cannot_be_unpickled_reaches_the_user(monkeypatch):
    class OddError(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def fail(*_):
        raise OddError(1, 2)

    monkeypatch.setattr(SemiBlind, "__call__", fail)
    with pytest.raises(OddError, match="1 and 2"):
        nmse_db(workers=2)


@needs_fork
def test_a_growing_worker_is_not_restarted(monkeypatch, recwarn):
    monkeypatch.setattr(process_executor, "_MAX_MEMORY_LEAK_SIZE", -(2**40))
    monkeypatch.setattr(process_executor, "_MEMORY_LEAK_CHECK_DELAY", 0)
    nmse_db(workers=2, frames=160)
    assert not [each for each in recwarn if "worker" in str(each.message).lower()]
