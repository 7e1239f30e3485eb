"""`system.blocks=auto` under a frequency offset."""

import json

import pytest

from ntfas_torch import evaluate
from ntfas_torch.errors import InputError
from ntfas_torch.model.offset_ambiguity import resolvable_offset
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.options.scenario import build_scenario

EIGHT_USERS = {"users": 8, "ris_elements": 16, "slots": "auto", "blocks": "auto"}


def scenario(**options):
    return build_scenario(resolved(compose("evaluate", **options)[0]))


def test_tracking_works_on_the_blocks_that_auto_picks():
    assert scenario(system=EIGHT_USERS).system.blocks == 4
    options = {"receivers": ["tracking"], "snr_db": 5, "frames": 12, "design": "none", "workers": 1}
    (row,) = evaluate(system=EIGHT_USERS, hardware={"cfo": 0.9}, **options).rows
    assert row["nmse_db"] < -25


@pytest.mark.parametrize(
    ("system", "options", "searched"),
    [
        ({"users": 1}, {"hardware": {"cfo": 0.1}}, 1),
        ({"users": 2}, {"doppler": 0.1}, 1),
        ({"ports": 4}, {"hardware": {"cfo": 2.5}}, 2.5),
        ({"ports": 40}, {"hardware": {"cfo": 0.5}, "channel": "jakes"}, 1),
    ],
)
def test_the_chosen_schedule_resolves_every_offset_that_is_searched(system, options, searched):
    schedule = scenario(system={"blocks": "auto", **system}, **options).schedule
    assert resolvable_offset(schedule, searched) == searched


def test_a_run_for_which_auto_chose_otherwise_says_how_to_finish_it(tmp_path, monkeypatch):
    monkeypatch.setattr("ntfas_torch.results.plotting.figures.draw_results", lambda *_: None)
    options = {"receivers": ["perfect_csi"], "snr_db": 5, "frames": 2, "hardware": {"cfo": 0.5}}
    evaluate(system={"blocks": 4}, output=tmp_path, **options)
    record = json.loads((tmp_path / "run.json").read_text("utf-8"))
    record["config"]["system"]["blocks"] = "auto"  # as a release would have stored it
    (tmp_path / "run.json").write_text(json.dumps(record), "utf-8")
    with pytest.raises(InputError, match=r"auto chose other sizes: system\.blocks was 4"):
        evaluate(system={"blocks": "auto"}, output=tmp_path, **options)
    assert evaluate(system={"blocks": 4}, output=tmp_path, **options).rows[0]["frames"] == 2
