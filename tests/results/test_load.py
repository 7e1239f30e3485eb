"""Stored runs in Python: alone, merged, half done, of an older format, and damaged."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ntfas_torch.errors import InputError
from ntfas_torch.results import rows
from ntfas_torch.results.folder import claim_folder, read_record
from ntfas_torch.results.load import load_results
from ntfas_torch.results.plotting import figures
from ntfas_torch.results.publish import publish_run
from ntfas_torch.results.report import report
from tests.results.made_up import case, levels, records, store

RELEASED = Path(__file__).parents[1] / "stored" / "v1" / "run"


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch):
    monkeypatch.setattr(figures, "draw_results", lambda *_: None)


def column(results, name):
    return [row[name] for row in results.rows]


def test_a_run_of_format_1_gives_its_table_and_scores():
    results = load_results(str(RELEASED))
    with (RELEASED / "results.csv").open() as stream:
        for old, new in zip(csv.DictReader(stream), results.rows, strict=True):
            assert list(old) == list(new)
            assert old.pop("receiver") == new.pop("receiver")
            assert {name: float(x) if x else None for name, x in old.items()} == pytest.approx(new)
    stored = np.load(RELEASED / "scores" / "case0_snr0.npy")
    np.testing.assert_array_equal(results.scores("fast")["nmse"], stored["fast"]["nmse"])


def test_released_functions_still_take_and_give_dicts():
    record = read_record(RELEASED)
    first = rows.read_series(RELEASED, record)[0]
    assert first.case["bits_per_frame"] == 56
    assert rows.Series("fast", 0.0, record["cases"][0], {}, first.scores).row() == first.row()


def test_results_outlive_their_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_LARGEST_LOADED", 0)
    run = store(tmp_path / "run", case({0: levels(bals=-3), 5: levels(bals=-10)}))
    before = sorted(run.rglob("*"))
    loaded = publish_run(run, files=False), load_results(run)
    assert sorted(run.rglob("*")) == before
    for path in run.glob("scores/*"):  # through a map, this would show
        with path.open("r+b") as stream:
            stream.write(bytes(path.stat().st_size))
    shutil.rmtree(run)
    for results in loaded:
        np.testing.assert_allclose(results.scores("bals", 5)["nmse"], 0.1)


def test_scores_are_chosen_by_their_options_and_a_vague_choice_is_explained(tmp_path):
    cases = [
        case({0: levels(bals=-k), 5: levels(bals=-9)}, swept={"system.users": k}) for k in (2, 4)
    ]
    results = load_results(store(tmp_path, *cases))
    results.rows.reverse()
    assert results.scores("bals", 0, {"system.users": np.int64(4)})["nmse"][0] == 10**-0.4
    with pytest.raises(ValueError, match=r"Also choose system.users \(2, 4\)"):
        results.scores("bals", 0)
    with pytest.raises(ValueError, match="Did you mean bals"):
        results.scores("bal")
    with pytest.raises(ValueError, match="Choose from: 0, 5"):
        results.scores("bals", 3)
    with pytest.raises(ValueError, match=r"no bler\. Plot one of: nmse"):
        results.plot("bler")
    with pytest.raises(ValueError, match=r"Did you mean system\.users"):
        results.plot(against="system.user")
    with pytest.raises(ValueError, match="per_user=true"):
        results.plot(per_user=True)


def test_a_half_done_run_loads_with_a_warning(tmp_path, caplog):
    run = store(tmp_path, case({0: levels(bals=-3), 5: levels(bals=-9)}, frames=[0, 100]))
    (run / "scores" / "case0_snr1.npy").unlink()
    assert column(load_results(run), "frames") == [4]
    assert "not finished" in caplog.text
    shutil.rmtree(run / "scores")
    with pytest.raises(InputError, match="no frame yet"):
        load_results(run)


def test_several_folders_their_parent_and_their_report_give_the_same(tmp_path):
    runs = [
        store(tmp_path / "runs" / f"{n}", case({0: levels(bals=-n)}, {"seed": n})) for n in (1, 2)
    ]
    assert column(load_results(*runs), "seed") == [1, 2]
    assert load_results(tmp_path / "runs").rows == load_results(*runs).rows
    report(runs, tmp_path / "report", None, True)
    assert load_results(tmp_path / "report").rows == load_results(*runs, pool_seeds=True).rows
    assert column(load_results(tmp_path / "report"), "frames") == [8]
    shutil.rmtree(runs[0])
    with pytest.raises(InputError, match="no longer there"):
        load_results(tmp_path / "report")


def test_an_effect_that_is_off_shows_its_default_in_a_merge(tmp_path):
    store(tmp_path / "off", case({0: levels(bals=-9)}))
    store(tmp_path / "on", case({0: levels(bals=-3)}, {"doppler": 0.1, "hardware.adc_bits": 3}))
    results = load_results(tmp_path)
    assert column(results, "doppler") == [0, 0.1]
    assert column(results, "hardware.adc_bits") == ["none", 3]


def test_a_size_by_auto_does_not_hide_the_option_that_it_follows(tmp_path):
    for size in (16, 64):
        settings = {"system.ris_elements": size, "system.slots": size}
        store(
            tmp_path / f"{size}",
            case({0: levels(bals=-9)}, settings, chosen={"system.slots": size}),
        )
    results = load_results(tmp_path)
    assert column(results, "system.ris_elements") == column(results, "system.slots") == [16, 64]


def test_shards_of_sweep_each_keep_each_sweeps_own_baseline(tmp_path):
    for shard in range(2):
        own = {"frames": [4 * shard, 4 * shard + 4]}
        names = "doppler", "hardware.cfo"
        cases = [case({0: levels(bals=-9)}, swept={name: 0}, varied=name, **own) for name in names]
        store(tmp_path / f"{shard}", *cases, frames=8, shards=2, shard=shard)
    results = load_results(tmp_path)
    assert (column(results, "varied"), column(results, "frames")) == (list(names), [8, 8])


def gpu_runs(folder, models, **differences):
    for index, model in enumerate(models):
        settings = {"device": "cuda", **{name: own[index] for name, own in differences.items()}}
        frames = [0, 4] if differences else [4 * index, 4 * index + 4]
        store(folder / f"{index}", case({0: levels(bals=-9)}, settings, gpu=model, frames=frames))
    return folder


def test_two_models_of_gpu_never_pass_as_the_same_frames(tmp_path, caplog):
    assert column(load_results(gpu_runs(tmp_path / "same", ["A100", "A100"])), "frames") == [8]
    assert not caplog.text
    with pytest.raises(InputError, match="A100 and V100 draw different frames"):
        load_results(gpu_runs(tmp_path / "shards", ["A100", "V100"]))
    seeds = gpu_runs(tmp_path / "seeds", ["A100", "V100"], seed=[0, 1])
    assert column(load_results(seeds, pool_seeds=True), "frames") == [8]
    caplog.clear()
    load_results(gpu_runs(tmp_path / "rows", ["A100", "V100"], modulation=["qpsk", "8psk"]))
    assert "are therefore not computed from the same frames" in caplog.text


def test_a_gpu_run_without_a_model_merges_with_a_warning(tmp_path, caplog):
    assert column(load_results(gpu_runs(tmp_path, [None, "V100"])), "frames") == [8]
    assert "does not say which GPU" in caplog.text


def test_only_a_gpu_run_of_format_1_resumes_on_any_model(tmp_path, caplog):
    def resume(folder, **identity):
        with claim_folder(folder, {"command": "evaluate", "identity": identity}, ()) as resuming:
            return resuming

    old = {"format_version": 1, "command": "evaluate", "identity": {"device": "cuda"}}
    (tmp_path / "run.json").write_text(json.dumps(old))
    assert resume(tmp_path, device="cuda", gpu="A100", **{"in case 1, gpu": "A100"})
    assert "does not say which GPU" in caplog.text
    assert not resume(tmp_path / "new", gpu="A100")
    with pytest.raises(InputError, match="gpu was A100 and is now V100"):
        resume(tmp_path / "new", gpu="V100")


def places(value, path=()):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield (*path, key)
        if isinstance(value[key], dict | list) and key not in ("identity", "catalog", "schedule"):
            yield from places(value[key], (*path, key))


@pytest.mark.parametrize("junk", [None, "text", -1, [[]], {"a": {}}])
def test_any_damage_to_a_record_is_harmless_or_explained(tmp_path, junk):
    run = shutil.copytree(RELEASED, tmp_path / "run")
    text, refusals = (run / "run.json").read_text(), []
    for *parents, last in places(json.loads(text)):
        entry = record = json.loads(text)
        for key in parents:
            entry = entry[key]
        entry[last] = junk
        (run / "run.json").write_text(json.dumps(record))
        try:
            assert column(load_results(run), "bit_errors") == [90, 90, None]
        except InputError as error:
            refusals.append(str(error))
    assert sum("run.json is damaged" in message for message in refusals) > 15


def test_scores_of_another_run_are_refused(tmp_path):
    run = store(tmp_path, case({0: records(fast={"nmse": [1.0]})}, labels={"bals": "BALS"}))
    with pytest.raises(InputError, match="holds other scores"):
        load_results(run)
