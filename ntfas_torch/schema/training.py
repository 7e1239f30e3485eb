"""The options of `conf/train.yaml`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ntfas_torch.schema.option import OTHER, RESULTS, Option
from ntfas_torch.schema.ranges import FILES, OPEN_GROUP, SWITCH, Range, choice, real, whole

_OWN_CLASS = Range("`FILE.py:Class`", kind="path")
_option = partial(Option, role=RESULTS, commands=("train",))


def _for_other_models(options: Mapping[str, Any]) -> str | None:
    if (name := options["model"]["receiver"]) in options["catalog"]:
        return f"it is not for {name}, whose arguments are in catalog.{name}"
    return _in_survey(options)


def is_survey(options: Mapping[str, Any]) -> bool:
    """Whether these options survey a site, and do not train a user's module named "site"."""
    return options["model"]["receiver"] == "site" and "site" not in options["catalog"]


def _in_survey(options: Mapping[str, Any]) -> str | None:
    return "it is not used by a survey" if is_survey(options) else None


def _without_refined(options: Mapping[str, Any]) -> str | None:
    if options["model"]["receiver"] == "bals":
        return "it is not used without model.receiver=refined"
    return _for_other_models(options)


def _without_own_module(options: Mapping[str, Any]) -> str | None:
    is_named = options["model"]["receiver"] in options["catalog"]
    return None if is_named else "it is not trained unless model.receiver names it"


def _without_stored_data(options: Mapping[str, Any]) -> str | None:
    has_file = str(options["channel"].get("_target_")).endswith(".File")
    if options["input"] or has_file or _in_survey(options):
        return None
    return "it is not used without input or channel=file"


def _learned(name: str, what: str, part: str | None = None) -> Option:
    """A switch for values that are learned unless the user's own `part` takes their place."""

    def unused(options: Mapping[str, Any]) -> str | None:
        if part is None:
            return _without_refined(options)
        is_own = options["model"][part] not in (None, "algebraic", "free")
        return _for_other_models(options) or (f"model.{part} takes its place" if is_own else None)

    text = f"Whether to learn {what}. `auto` means yes, unless a calibration is learned."
    return _option(f"model.learn.{name}", text, SWITCH.also("auto"), unused=unused)


_MODEL = [
    _option(
        "model.receiver",
        "The receiver to [train](training.md), such as `bals`, `refined` or `site`.",
        Range("a built-in name, or the name of your own module in `catalog`"),
        is_common=True,
    ),
    _option(
        "model.init",
        "The first estimate of the symbols. `algebraic` computes it from Y in closed form, and "
        "`free` learns one matrix for all frames.",
        Range("`algebraic`, `free`, or your own `Initializer` as `FILE.py:Class`", kind="text"),
        unused=_for_other_models,
    ),
    _option(
        "model.damping",
        "Your own `Damping`, in place of the learned relaxation and momentum.",
        _OWN_CLASS,
        off=None,
        unused=_for_other_models,
        is_common=True,
    ),
    _option(
        "model.prior",
        "Your own `Prior`, in place of the learned regularisation.",
        _OWN_CLASS,
        off=None,
        unused=_for_other_models,
        is_common=True,
    ),
    _option(
        "model.layers",
        "The number of layers. Each is one iteration of the algorithm.",
        whole(1, 10_000),
        unused=_for_other_models,
        is_common=True,
    ),
    _option(
        "model.rounds",
        "The number of expectation-maximisation (EM) iterations of `refined`.",
        whole(0, 10_000),
        unused=_without_refined,
    ),
    _option(
        "model.ris_grid",
        "How the RIS elements of a site are arranged. By default it is the channel's grid, or "
        "else as square as possible.",
        Range("`[rows,columns]`").also(None),
        needs="model.receiver=site",
    ),
    _option(
        "model.survey_frames",
        "The number of frames that a site is surveyed from. `auto` uses all frames of the files, "
        "or 250 frames if they are simulated.",
        whole(4).also("auto"),
        needs="model.receiver=site",
    ),
    _option(
        "model.sparse_steps",
        "The number of iterations of a site's sparse channel estimator.",
        whole(1, 100),
        needs="model.receiver=site",
    ),
    _learned("relaxation", "the step sizes of each layer", "damping"),
    _learned("momentum", "the momentum of each layer", "damping"),
    _learned("ridge", "the regularisation of each layer's least-squares updates", "prior"),
    _learned("start", "the first estimate of the symbols", "init"),
    _learned("temperature", "how soft the symbol decisions of `refined` are"),
    _option("model.learn.schedule", "Whether to learn the codes and the RIS phases.", SWITCH),
    _option(
        "model.learn.calibration",
        "Whether to learn the [true phases of the RIS](calibration.md), for `calibration=FILE`.",
        SWITCH,
        off=False,
        is_common=True,
    ),
    _option(
        "catalog",
        "Modules of your own, as in `+catalog.mine._target_=mine.py:Mine model.receiver=mine`.",
        OPEN_GROUP,
        role=OTHER,
        unused=_without_own_module,
    ),
]

_TRAINING = [
    _option(
        "input",
        "Recorded frames to train on, in place of simulated ones. It may also be a folder, or a "
        "pattern such as `day*.mat`.",
        FILES,
        role=OTHER,
        is_common=True,
    ),
    _option(
        "snr_db",
        "The range of signal-to-noise ratios, in dB, over which the frames are spread evenly.",
        Range("`[lowest,highest]`, or one number", kind="list"),
        source="simulated",
        is_common=True,
    ),
    _option(
        "loss",
        "What training minimises. `supervised` is the error against the true channel and symbols, "
        "and `self_supervised` is the misfit to Y. `auto` is supervised if the truth is known.",
        choice("auto", "supervised", "self_supervised"),
        unused=_in_survey,
    ),
    _option("steps", "The number of gradient steps.", whole(1, 10**9), is_common=True),
    _option("batch_size", "The number of frames in a step. `auto` is 64.", whole().also("auto")),
    _option("learning_rate", "The learning rate of the optimiser.", real(0, 10), is_common=True),
    _option("validation.every", "The number of steps between validations.", whole()),
    _option(
        "validation.frames",
        "The number of validation frames. With `input`, it is an upper limit.",
        whole(),
        unused=_in_survey,
    ),
    _option(
        "validation.share",
        "The share of recorded frames, or of a channel file's realisations, that is held out for "
        "validation. The last ones are held out.",
        real(0, 1),
        unused=_without_stored_data,
    ),
    _option("devices", "The number of processes or GPUs that train together.", whole(1, 64)),
]

SECTIONS = {"The model": _MODEL, "Training": _TRAINING}
