"""Options and YAML files as people type and save them."""

from pathlib import Path

import pytest

from ntfas_torch import __version__
from tests.cli.helpers import QUICK, column, counts, finish, start

YAML = """# @package _global_
# Für Kapitel 3
system:
  users: 2
  symbols: 20
channel: rician
snr_db: 5:5:15
frames: 1e1
receivers: [fast]
design: none
"""
SAME = "system.users=2", "channel=rician", "snr_db=[5,10,15]", "frames=10"


def test_the_commands_with_no_option_at_all(run):
    assert "500 frames a point" in finish(start("evaluate"))
    (figure,) = Path("outputs").glob("*/*/ber.png")
    assert len(column(figure.parent, "receiver")) == 8 * 7
    assert "Name both files" in run("decode", status=2)


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("10", "10"),
        ("[0:5:10]", "0 5 10"),
        ("-1:1", "-1 0 1"),
        ("[10 0 5]", "0 5 10"),
        ("0,2.5", "0 2.5"),
        ("[0:0.1:0.3,7]", "0 0.1 0.2 0.3 7"),
    ],
)
def test_snr_lists(run, text, points):
    run("evaluate", *QUICK, "frames=1", f"snr_db={text}", "output=out")
    assert column("out", "snr_db") == points.split()


@pytest.mark.parametrize("name", ["résultats (2) [final]", "a=b,c", "1e3", "it's", "~/home"])
def test_folder_names(run, name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    run("evaluate", *QUICK, f"output={name}")
    assert [path.name for path in Path().iterdir()] == [name.removeprefix("~/")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "way",
    [["experiment=my conf/experiment/mine.yaml"], ["--config-dir", "my conf", "experiment=mine"]],
)
def test_own_yaml(run, encoding, way):
    path = Path("my conf/experiment/mine.yaml")
    path.parent.mkdir(parents=True)
    path.write_text(YAML, encoding, newline="\r\n")
    assert ("not UTF-8" in run("evaluate", *way, "output=file")) == (encoding == "cp1252")
    run("evaluate", *QUICK, *SAME, "output=typed")
    assert counts("file") == counts("typed")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frame: 10", "Did you mean frames"),
        ("system:\n\tusers: 2", "line 2"),
        ("frames: 1\nframes: 2", "set twice"),
        ("system: 4", "group of options"),
        ("- 1", "option: value"),
    ],
)
def test_a_mistake_in_yaml_is_never_passed_over(run, text, cause):
    Path("mine.yaml").write_text(text)
    assert cause in run("evaluate", "experiment=mine.yaml", status=2)


@pytest.mark.parametrize(
    "text", ["{model: Jakes, aperture: 1}", "{_target_: ntfas_torch.Jakes, aperture: 1}"]
)
def test_a_typed_channel_replaces_the_files_with_its_options(run, text):
    Path("mine.yaml").write_text(f"channel: {text}\ncatalog:\n  fast:\n")
    run("evaluate", *QUICK, "experiment=mine.yaml", "output=file")
    run("evaluate", *QUICK, "channel=jakes", "channel.aperture=1", "output=jakes")
    run("evaluate", *QUICK, "experiment=mine.yaml", "channel=Rayleigh", "output=replaced")
    run("evaluate", *QUICK, "output=rayleigh")
    assert counts("file") == counts("jakes") != counts("replaced") == counts("rayleigh")


def test_a_files_channel_options_stay_with_their_model_in_a_multirun(run):
    Path("mine.yaml").write_text("channel: {model: jakes, aperture: 1}")
    run(
        "evaluate",
        "-m",
        *QUICK,
        "experiment=mine.yaml",
        "channel=rician,jakes",
        "seed=0,1",
        "output=m",
    )
    run("evaluate", *QUICK, "channel=jakes", "channel.aperture=1", "output=jakes")
    assert counts("m/2_channel=jakes_seed=0") == counts("jakes")


def test_yaml_from_a_web_page(run):
    Path("mine.yaml").write_text(YAML.replace(" ", "\xa0"), "utf-8")
    run("evaluate", "experiment=mine.yaml", "output=file")
    run("evaluate", *QUICK, *SAME, "output=typed")
    assert counts("file") == counts("typed")


def test_receivers_may_be_listed_with_spaces(run):
    run("evaluate", *QUICK, "snr_db=0", "receivers=[bals fast]", "output=out")
    assert column("out", "receiver") == ["bals", "fast"]


@pytest.mark.parametrize("command", ["evaluate", "train", "decode", "report"])
def test_help_does_not_load_torch(command, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    printed = finish(start(command, "--help"))
    assert "output" in printed
    assert " torch\n" not in printed


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("--frames 100", "frames=100"),
        ("study.yaml", "experiment=study.yaml"),
        ("channel=mmwave", "channel=geometric"),
        ("channel=rician channel.K=10", "channel.k_factor_db"),
        ("K=8", "system.users"),
    ],
)
def test_other_programs_habits_get_the_right_hint(run, arguments, hint):
    assert hint in run("evaluate", *arguments.split(), status=2)


@pytest.mark.parametrize("command", ["evaluate", "train", "decode"])
def test_version_and_help_are_our_own(run, command):
    assert run(command, "--version") == f"ntfas-torch {__version__}\n"
    assert "Examples:" in (printed := run(command, "--help"))
    assert printed.count("\n") < 40


@pytest.mark.parametrize("modulation", ["32psk", "256qam"])
def test_large_modulations_without_noise(run, modulation):
    run("evaluate", *QUICK, f"modulation={modulation}", "snr_db=inf", "output=out")
    assert (column("out", "snr_db"), column("out", "bit_errors")) == (["inf"], ["0"])


def test_an_empty_yaml_file_gets_a_notice(run):
    Path("empty.yaml").write_text("# nothing yet\n")
    assert "empty.yaml" in run("evaluate", *QUICK, "experiment=empty.yaml")
