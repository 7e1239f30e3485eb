"""The options of `conf/evaluate.yaml` and `conf/catalog.yaml`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ntfas_torch.schema.option import EXTENT, OTHER, RESULTS, SPEED, Label, Option
from ntfas_torch.schema.ranges import FILE, OPEN_GROUP, SWITCH, Range, choice, real, whole

MOST_CASES = 1000
"""Of one run, over `sweep` and `sweep_each`."""
_NAMES = Range("a list of names", kind="list")
_option = partial(Option, commands=("evaluate",))
_also_for_decoding = partial(Option, commands=("evaluate", "decode"))


def _without_design(options: Mapping[str, Any]) -> str | None:
    if options["design"] == "none":
        return "it is for link design, and design=none. For the sounding, use hardware.ris_states"
    return None


def _without_rate(options: Mapping[str, Any]) -> str | None:
    if options["design"] == "none":
        return "it is for the spectral efficiency, which design=none does not compute"
    is_noise_free = options["snr_db"] == [math.inf]
    return "there is no spectral efficiency without noise" if is_noise_free else None


_RECEIVERS = [
    _option(
        "receivers",
        "The [receivers, references and bounds](receivers.md) to compare. If one of them cannot "
        "work on the system, the command stops with an error.",
        _NAMES,
        OTHER,
        per_run=True,
        is_common=True,
    ),
    _option(
        "default_receivers",
        "The receivers that are compared if `receivers` is not given. A receiver that cannot work "
        "on the system is left out, with a message.",
        _NAMES,
        OTHER,
    ),
    _option(
        "joining_receivers",
        "Adds a receiver to the default receivers if one of the options listed for it is on.",
        Range(""),
        OTHER,
    ),
    _also_for_decoding(
        "catalog",
        "Each receiver's own options, as in `catalog.bals.tolerance=1e-4`. `catalog.NAME.label` is "
        "its name in figures. Add [your own receiver](extending.md) with "
        "`+catalog.NAME._target_=FILE.py:Class`.",
        OPEN_GROUP,
        OTHER,
    ),
    _also_for_decoding(
        "checkpoint",
        "Weights from [`ntfas-train`](training.md), instead of the package's built-in weights. "
        "Several files are compared with each other.",
        replace(FILE, text="a file, the folder of a run or a multirun, or a pattern"),
        OTHER,
        is_common=True,
    ),
    _also_for_decoding(
        "depth",
        "The number of layers of `unrolled`, in place of the number that it was trained with.",
        whole().also(None),
        RESULTS,
        label=Label("iterations"),
    ),
    _also_for_decoding(
        "calibration",
        "The true RIS phases, as [learned](calibration.md) by `ntfas-train "
        "model.learn.calibration=true`.",
        FILE,
        RESULTS,
        off=None,
    ),
    _also_for_decoding(
        "code",
        "The [channel code](coding.md), such as `ldpc`.",
        Range("`none`, `ldpc`, or your own `FILE.py:Class`"),
        RESULTS,
        off="none",
        is_common=True,
    ),
    _also_for_decoding(
        "code_rate",
        "The rate of the channel code.",
        Range("a number or a fraction, such as `1/2`", kind="mixed"),
        RESULTS,
        needs="code=ldpc",
    ),
]

_SIMULATION = [
    _option(
        "snr_db",
        "The signal-to-noise ratios (SNR) in dB. `inf` gives frames without noise.",
        Range("a number, a list, or `[start:step:stop]` as in MATLAB", kind="list"),
        OTHER,
        per_run=True,
        label=Label("SNR", unit="dB"),
        is_common=True,
    ),
    _option(
        "frames",
        "The number of frames for each SNR.",
        whole(1, 10**9),
        EXTENT,
        per_run=True,
        is_common=True,
    ),
    _option(
        "target_errors",
        "Stops an SNR point early, once every receiver has made this many bit errors. With a "
        "channel code, wrong words are counted instead. The count is checked every 128 frames, and "
        "`frames` is the upper limit.",
        whole().also(None),
        EXTENT,
        per_run=True,
    ),
    _option(
        "design",
        "How the ports and the RIS phases are [chosen](link-design.md) for the spectral "
        "efficiency. `none` leaves that metric out and saves its time.",
        choice("none", "auto", "svd", "ascent"),
        RESULTS,
        label=Label("link design"),
    ),
    _option(
        "phase_bits",
        "The resolution of the RIS phases that link design chooses. By default it is unlimited.",
        whole(1, 16).also(None),
        RESULTS,
        label=Label("RIS phase resolution", unit="bits"),
        unused=_without_design,
    ),
]

_METRICS = [
    _option(
        "detector",
        "The detector that the spectral efficiency assumes. `optimal` is the paper's "
        "log-determinant. `mmse` and `zf` are linear, and are computed from the estimated channel.",
        choice("optimal", "mmse", "zf"),
        RESULTS,
        off="optimal",
        unused=_without_rate,
    ),
    _option(
        "outage_rate",
        "Adds the column `outage`: the share of frames whose spectral efficiency is below this "
        "many bit/s/Hz.",
        real(0),
        RESULTS,
        off=None,
        label=Label("target rate", unit="bit/s/Hz"),
        unused=_without_rate,
    ),
    _option(
        "coherence",
        "The coherence time, in channel uses. It adds the column `net_spectral_efficiency`, which "
        "takes into account the time that is spent on the frame.",
        real(1),
        RESULTS,
        off=None,
        label=Label("coherence interval", unit="channel uses"),
        unused=_without_rate,
    ),
    _option(
        "switch_time",
        "The channel uses that are lost each time the ports change.",
        real(0),
        RESULTS,
        label=Label("switching time", unit="channel uses"),
        needs="coherence=USES",
    ),
    _option(
        "metrics",
        "[Metrics of your own](extending.md), as in `+metrics.NAME._target_=FILE.py:function`.",
        OPEN_GROUP,
        RESULTS,
    ),
]

_OUTPUTS = [
    _option("per_user", "Also reports each user's NMSE and BER.", SWITCH, EXTENT, off=False),
    _option(
        "plot_against",
        "The x axes of the [figures](results.md#figures).",
        Range("a list of `snr_db`, `seconds` and swept options", kind="list"),
        OTHER,
    ),
    _option(
        "figures.bounds",
        "Draws a point without errors at the upper end of its confidence interval.",
        SWITCH,
        OTHER,
    ),
    _option("figures.bands", "Shades the 95% confidence intervals.", SWITCH, OTHER),
    _option(
        "export.frames",
        "Writes this many frames of each SNR to files that [`ntfas-decode`](decoding.md) reads.",
        whole(0),
        OTHER,
        off=0,
    ),
    _option("export.format", "The format of the exported files.", choice("mat", "npz"), OTHER),
]

_LARGE_EXPERIMENTS = [
    _option(
        "sweep",
        "[Varies options](multirun.md#sweeps) within one run, as in `+sweep.system.users=[4,8]`. "
        "Every combination of the values is simulated.",
        OPEN_GROUP,
        OTHER,
        is_common=True,
    ),
    _option(
        "sweep_each",
        "Like `sweep`, but varies one option at a time while the others keep their values.",
        OPEN_GROUP,
        OTHER,
    ),
    _option(
        "objective",
        "The column of `results.csv` that a [search with Optuna](multirun.md#searching-with-optuna)"
        " optimises. The objective is the mean over the receiver's rows.",
        Range("`COLUMN`, `RECEIVER.COLUMN`, or a list of such names", kind="list"),
        OTHER,
        off=None,
        per_run=True,
    ),
    _option(
        "shards",
        "Splits the frames into this many [parts](multirun.md#shards-and-launchers), which "
        "separate jobs can run.",
        whole(),
        EXTENT,
        per_run=True,
    ),
    _option("shard", "The shard to run, counted from 0.", whole(0), EXTENT, per_run=True),
    _option(
        "workers",
        "The number of [processes](multirun.md#using-every-core) on a CPU.",
        whole(1, 1024).also("auto"),
        SPEED,
        per_run=True,
    ),
    _option(
        "batch_size",
        "The number of frames that are processed together. It changes results only by rounding.",
        whole().also("auto"),
        SPEED,
    ),
    _option(
        "memory_mb",
        "The memory, in MB, from which `batch_size=auto` is computed. `auto` is 320 MB for each "
        "worker, or a share of the GPU.",
        whole().also("auto"),
        SPEED,
        unused=lambda options: None if options["batch_size"] == "auto" else "batch_size is given",
    ),
]

SECTIONS = {
    "Receivers": _RECEIVERS,
    "The simulation": _SIMULATION,
    "Metrics": _METRICS,
    "Tables, figures and exported frames": _OUTPUTS,
    "Large experiments": _LARGE_EXPERIMENTS,
}
