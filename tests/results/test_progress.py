"""Where `target_errors` stops a point."""

import numpy as np
import pytest

from ntfas_torch.results.progress import STOPPING_STRIDE, frames_left, frames_to_keep
from tests.results.made_up import records


@pytest.mark.parametrize("seed", range(40))
def test_batches_of_any_length_stop_where_counting_frame_by_frame_does(seed):
    generator = np.random.default_rng(seed)
    errors, target = generator.poisson([[0.05], [0.3]], (2, 1500)), int(generator.integers(1, 90))
    scores = records(a={"bit_errors": errors[0]}, b={"bit_errors": errors[1]}, crb={"nmse": 1.0})
    looks = range(STOPPING_STRIDE, 1500, STOPPING_STRIDE)
    expected = next((n for n in looks if errors[:, :n].sum(1).min() >= target), 1500)

    done, stored = 0, np.empty(0)
    while frames_left(stored, 1500, target):
        done += frames_to_keep(stored, scores[done : done + generator.integers(1, 700)], target)
        stored = scores[:done]
    assert done == expected


def test_with_a_code_words_are_counted():
    scores = records(
        turbo={"bit_errors": np.full(640, 9), "word_errors": np.arange(640) % 100 == 0}
    )
    assert frames_left(scores[:128], 640, 4) == 512
    assert frames_to_keep(scores[:128], scores[128:], 4) == 256
    assert frames_left(scores[:384], 640, 4) == 0


def test_without_a_target_or_decisions_all_is_kept():
    assert frames_to_keep(np.empty(0), records(a={"bit_errors": np.full(300, 9)}), None) == 300
    assert frames_to_keep(np.empty(0), records(crb={"nmse": np.ones(300)}), 1) == 300
