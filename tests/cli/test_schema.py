"""The declarations of the options agree with the configs, the code and the manual."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ntfas_torch import System, schema, simulate
from ntfas_torch.cli.arguments import protected
from ntfas_torch.cli.help import REFERENCE_MARK, help_text, reference
from ntfas_torch.cli.multirun import combinations, parsed
from ntfas_torch.errors import OptionError
from ntfas_torch.link.design import METHODS
from ntfas_torch.link.detectors import DETECTORS
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.options.defaults import default_options, shipped, shipped_names
from ntfas_torch.schema.option import NEVER_OFF
from ntfas_torch.training.losses import LOSSES
from tests.cli.helpers import QUICK, ROOT, column, counts

COMMANDS = ("evaluate", "train", "decode")
CHANNEL_OPTIONS = {
    f"channel.{key}" for name in shipped_names("channel") for key in shipped(f"channel/{name}")
} - {"channel._target_"}
OFF = [name for name, each in schema.declared().items() if each.off in (None, 0, "none")]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_config_entry_is_declared_and_its_default_is_in_range(command):
    options = resolved(compose(command)[0])
    for name in [*schema.flatten(options), *(key for key in options if options[key] == {})]:
        assert schema.find(name, command), f"Declare {name} in ntfas_torch/schema/."
    assert schema.checked(options, command) == options
    assert schema.declared().keys() >= CHANNEL_OPTIONS


def test_every_declaration_has_a_config_entry_and_only_one_meaning():
    declarations = [option for section in schema.SECTIONS.values() for option in section]
    missing = object()
    for option in declarations:
        if option.name != "experiment" and not option.name.startswith("channel."):
            *groups, key = option.name.split(".")
            holders = [default_options(command) for command in option.commands]
            for group in groups:
                holders = [each.get(group, {}) for each in holders]
            defaults = [each[key] for each in holders if each.get(key, missing) is not missing]
            assert defaults, option.name
            assert option.off is NEVER_OFF or set(defaults) == {option.off}, option.name
    meanings = [(command, option.name) for option in declarations for command in option.commands]
    assert len(meanings) == len(set(meanings))


def test_the_choices_are_those_that_the_code_has():
    assert set(schema.declared()["design"].range.words) == {"none", *METHODS}
    assert set(schema.declared()["detector"].range.words) == set(DETECTORS)
    assert set(schema.declared("train")["loss"].range.words) == {"auto", *LOSSES}


def test_a_new_option_leaves_the_settings_of_the_default_run_as_they_were_released():
    options = compose("evaluate")[0]
    recorded = schema.settings(options, schema.FRAMES) | schema.settings(options, schema.RESULTS)
    released = "system channel schedule covariance modulation seed device precision design "
    released += "phase_bits depth"
    assert {name.partition(".")[0] for name in recorded} == set(released.split())


def test_the_manual_has_the_reference_that_the_schema_gives():
    page = (ROOT / "docs/options.md").read_text("utf-8")
    assert page.partition(f"{REFERENCE_MARK}\n")[2] == reference(), "Run make options."


@pytest.mark.parametrize("command", COMMANDS)
def test_the_full_help_describes_every_option(command):
    text = help_text(command, ["all"])
    described = set(re.findall(r"^  ([\w.]+)", text, re.M))
    names = schema.flatten(default_options(command))
    assert {schema.find(name, command).name for name in names} <= described
    assert not re.search(r"`|\]\(", text)
    assert max(map(len, text.splitlines())) <= 100


def test_help_on_one_word(run):
    printed = " ".join(run("evaluate", "--help", "doppler").split())
    assert "a number from 0 to 100, or off" in printed
    assert "frames=" not in printed
    assert "Did you mean doppler?" in run("evaluate", "--help", "dopler", status=2)


@pytest.mark.parametrize("word", ["off", "OFF", "none", False, None])
def test_every_option_that_can_be_off_takes_the_word(word):
    for name in set(OFF) - {"channel.names.D"} - ({"per_user"} if word is None else set()):
        assert schema.check(name, word) == schema.declared()[name].off, name
    assert schema.check("phase_bits", word) is None
    assert schema.check("design", word) == "none"


def test_off_is_never_confused_with_a_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert schema.check("direct_db", 0) == 0
    assert schema.check("site_seed", 0) == 0
    assert schema.check("output", "off") == "off"
    assert schema.check("schedule.direct_link", "off") is False
    Path("none").touch()
    assert schema.check("calibration", "none") == "none"
    for name in "frames", "detector", "seed":
        with pytest.raises(OptionError, match=name):
            schema.check(name, "off")


def test_a_run_with_effects_off_is_the_run_without_them(run):
    run("evaluate", *QUICK, "output=out")
    words = [f"{name}=off" for name in OFF if not name.startswith("channel.")]
    Path("off.yaml").write_text("direct_db: off\nhardware:\n  adc_bits: off\n  cfo: no\n")
    for options in words, ["experiment=off.yaml"]:
        assert "Warning" not in run("evaluate", *QUICK, *options, "output=out")  # it resumes
    run("evaluate", *QUICK, "+sweep.direct_db=[off,0]", "output=swept")
    assert column("swept", "direct_db")[2:] == ["0", "0"]
    assert counts("swept")[:2] == counts("out")
    off = simulate(System(), 2, 10, direct_db="off", doppler="off", hardware={"ris_states": "off"})
    assert off.received.equal(simulate(System(), 2, 10).received)


@pytest.mark.parametrize(
    ("command", "name", "value", "cure"),
    [
        ("evaluate", "code_rate", 0.75, {"code": "ldpc"}),
        ("evaluate", "switch_time", 5, {"coherence": 9000}),
        ("evaluate", "schedule.names.Theta", "phases", {"schedule.path": "mine.mat"}),
        ("train", "model.rounds", 2, {"model.receiver": "refined"}),
        ("train", "model.sparse_steps", 2, {"model.receiver": "site"}),
        ("train", "validation.share", 0.5, {"input": "frames.mat"}),
    ],
)
def test_an_option_is_unused_until_what_it_needs_is_given(command, name, value, cure):
    reason = schema.why_unused(name, compose(command, **{name: value})[0], command)
    assert next(iter(cure)) in reason
    assert schema.why_unused(name, compose(command, **{name: value}, **cure)[0], command) is None


def test_a_sweep_over_an_unused_option_draws_a_warning(run):
    printed = run("evaluate", *QUICK, "snr_db=0", "+sweep.phase_bits=[1,2]")
    assert "phase_bits has no effect on this run: it is for link design" in printed


def unquoted(value):
    return list(map(unquoted, value)) if isinstance(value, list) else getattr(value, "text", value)


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("checkpoint=null,a b.ckpt", [None, "a b.ckpt"]),
        ("schedule.path=null,2024_01", [None, "2024_01"]),
        ("calibration=a.ckpt,null", ["a.ckpt", None]),
        ("hardware.ris_states=null,1bit,[1,-1]", [None, "1bit", [1, -1]]),
        ("channel.path=[h.mat,g (1).mat],both.mat", [["h.mat", "g (1).mat"], "both.mat"]),
        ("model.prior=null,mine.py:Soft", [None, "mine.py:Soft"]),
        ("model.init=choice(algebraic, free)", ["algebraic", "free"]),
        ("code_rate=1/2,0.75", ["1/2", 0.75]),
    ],
)
def test_a_multirun_gets_each_value_as_it_was_meant(argument, values):
    swept = parsed([protected(argument, multirun=True)])[0].value().list
    assert unquoted(swept) == values


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("names={Y:rx}", {"Y": "rx"}),
        ("channel.names={H:a}", {"H": "a"}),
        ("names.Y=1e3", "1e3"),
        ("+model.prior.strength=0.5", 0.5),
        ("+code._target_=meu código.py:Code", "meu código.py:Code"),
    ],
)
def test_the_members_of_a_group_keep_their_types(argument, value):
    assert parsed([protected(argument, multirun=False)])[0].value() == value


def test_a_channels_name_and_its_dotted_options_go_together_in_any_order():
    expected = {"_target_": "ntfas_torch.Rician", "k_factor_db": 10}
    name, option = {"channel": "rician"}, {"channel.k_factor_db": 10}
    for keywords in name | option, option | name:
        assert compose("evaluate", **keywords)[0]["channel"] == expected


def test_a_huge_range_from_python_is_refused_without_being_listed():
    with pytest.raises(OptionError, match="too long"):
        compose("evaluate", sweep={"seed": range(10**30)})


@given(st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([1, 3, -2, 0.5, 0.1, -0.3]))
def test_a_range_is_counted_as_hydra_lists_it(start, stop, step):
    overrides = parsed([f"seed=range({start},{stop},{step})"])
    assert combinations(overrides) == len(list(overrides[0].sweep_iterator()))
