"""The options of `conf/scenario.yaml` and `conf/channel/`, which say how frames are simulated."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ntfas_torch.errors import OptionError
from ntfas_torch.schema.option import FRAMES, OTHER, Label, Option
from ntfas_torch.schema.ranges import (
    FILES,
    GROUP,
    OPEN_GROUP,
    SWITCH,
    TEXT,
    Range,
    choice,
    real,
    whole,
)

_SEED = whole(0, 2**63 - 1)
_EFFECTS = "ntfas_torch.model.effects"
_simulated = partial(Option, role=FRAMES, source="simulated")


def _size(name: str, label: Label, text: str, values: Range, is_common: bool = False) -> Option:
    letter = label.symbol.replace("_", "")

    def check(option: str, size: Any) -> int:
        if isinstance(size, str) and size == "auto" and not values.words:
            raise OptionError(
                f"{option} must be a whole number. Only system.slots and system.blocks can be auto."
            )
        return values.check(option, size)

    text, sizes = f"{letter}, the number of {text}", replace(values, check=check)
    return Option(f"system.{name}", text, sizes, FRAMES, label=label, is_common=is_common)


def _without_file(group: str) -> Callable[[Mapping[str, Any]], str | None]:
    return lambda options: None if options[group]["path"] else f"there is no {group}.path"


def _unused_modulation(options: Mapping[str, Any]) -> str | None:
    if options.get("input") and options.get("model", {}).get("receiver") == "bals":
        return "bals does not use the constellation. It is for model.receiver=refined"
    return None


_SYSTEM = [
    _size("users", Label("users", "K"), "single-antenna users.", whole(1, 64), is_common=True),
    _size(
        "ports", Label("ports", "N"), "ports of the fluid antenna.", whole(1, 4096), is_common=True
    ),
    _size(
        "rf_chains",
        Label("RF chains", "M"),
        "RF chains, and so of ports that are read at the same time.",
        whole(1, 256),
    ),
    _size(
        "ris_elements",
        Label("RIS elements", "N_r"),
        "elements of the reconfigurable intelligent surface (RIS).",
        whole(1, 4096),
        is_common=True,
    ),
    _size(
        "blocks",
        Label("blocks", "I"),
        "blocks in a frame. Each block has its own ports and codes. `auto` chooses the smallest "
        "number that [works well](sizes.md).",
        whole(1, 1024).also("auto"),
    ),
    _size(
        "slots",
        Label("slots", "P"),
        "slots in a block. Each slot has its own RIS phases. `auto` chooses the smallest number "
        "that [works well](sizes.md).",
        whole(1, 8192).also("auto"),
        is_common=True,
    ),
    _size(
        "symbols",
        Label("symbols", "T"),
        "symbols of each user. They are repeated in every slot.",
        whole(1, 1_000_000),
    ),
    _size(
        "references",
        Label("reference symbols", "R"),
        "leading symbols of each user that the receiver knows. They resolve the scaling ambiguity.",
        whole(1, 1_000_000),
    ),
    Option(
        "modulation",
        "The constellation, such as `bpsk`, `qpsk`, `16psk` or `64qam`. Your own points are given "
        "in the order of their labels, and are scaled to unit mean energy.",
        Range("a name, or a list of points such as `[1,-1]`"),
        FRAMES,
        commands=("evaluate", "train"),
        unused=_unused_modulation,
        is_common=True,
    ),
]

_CHANNEL = [
    _simulated(
        "channel",
        "The [model](model.md) of the channels H and G. H leads from the RIS to the base station, "
        "and G from the users to the RIS. Each model has its own options.",
        OPEN_GROUP,
        is_common=True,
    ),
    _simulated(
        "channel.k_factor_db",
        "The Rician factor in dB: the power ratio of the line of sight to all other paths.",
        Range("a number"),
        label=Label("Rician factor", unit="dB"),
    ),
    _simulated(
        "channel.aperture",
        "The size of the fluid antenna, in wavelengths. For `geometric`, `null` puts the ports "
        "half a wavelength apart.",
        Range("a length, or for `jakes` also the `[height,width]` of a plane"),
        label=Label("aperture", unit="wavelengths"),
    ),
    _simulated(
        "channel.grid",
        "How the ports are arranged on a plane that is not square.",
        Range("`[rows,columns]`"),
    ),
    _simulated("channel.paths", "The number of paths of H, and of each user.", whole()),
    _simulated(
        "channel.power_spread_db",
        "The range over which the users' powers are spread, in dB.",
        real(0),
        label=Label("spread of the users' powers", unit="dB"),
    ),
    _simulated(
        "channel.user_antennas",
        "The number of antennas of each user. `system.users` then counts the antennas.",
        whole(),
        label=Label("antennas per user"),
    ),
    _simulated(
        "channel.ris_grid",
        "How the RIS elements are arranged. By default the grid is as square as possible.",
        Range("`[rows,columns]`"),
        label=Label("RIS grid"),
    ),
    _simulated(
        "channel.path",
        "The [file](files.md) that the model reads. For `channel=file` it contains H and G, "
        "which set K, N and Nr. H and G may also be in a list of separate files. For `correlated` "
        "it contains the port covariance Σ, and the default is `covariance.path`.",
        FILES,
        label=Label("channel file"),
    ),
    _simulated(
        "channel.realisations",
        "Which of the file's realisations are used. They count from 0, and `stop` is excluded.",
        Range("`[start,stop]`"),
    ),
    _simulated(
        "channel.normalise",
        "Scales the channels to the power that the SNR assumes. `each` scales every realisation "
        "by itself, and `set` scales all by one factor. "
        "This option also works with every other model, including your own.",
        choice("each", "set"),
    ),
    _simulated(
        "channel.names", "The variable names in the file, as in `channel.names.H=Hmat`.", GROUP
    ),
    _simulated(
        "channel.names.D",
        "The file's name for the direct link. `false` ignores the file's direct link.",
        TEXT,
        off=None,
    ),
    _simulated("channel.axes", "The order of the file's axes, as in `NNrF+NrKF`.", TEXT),
    _simulated(
        "channel.blocks",
        "Groups of ports that fade independently of each other. Use it instead of a file.",
        Range("a list with the number of ports in each group"),
    ),
    _simulated("channel.correlation", "The correlation of two ports in one group.", real(0, 1)),
    _simulated(
        "site_seed",
        "Draws H once from this seed, so that all frames share it, as they do at one site.",
        _SEED,
        off=None,
    ),
]

# The effects act in the order of these declarations.
_BEYOND_THE_PAPER = [
    _simulated(
        "direct_db",
        "Adds a direct link that is this many dB above the reflected path."
        " `file` uses the power ratio in the channel file. See [Effects](effects.md).",
        real(-200, 100).also("file"),
        off=None,
        label=Label("direct link", unit="dB"),
        effect=f"{_EFFECTS}.DirectLink",
        is_common=True,
    ),
    _simulated(
        "doppler",
        "Moves the users: the largest Doppler shift times the duration of a frame.",
        real(0, 100),
        off=0,
        label=Label("Doppler", unit="cycles/frame"),
        effect=f"{_EFFECTS}.Mobility",
        is_common=True,
    ),
    _simulated(
        "hardware.cfo",
        "The largest carrier frequency offset, in cycles per frame. Each user's offset is uniform "
        "within plus or minus this value.",
        real(0, 100),
        off=0,
        label=Label("frequency offset", unit="cycles/frame"),
        effect=f"{_EFFECTS}.FrequencyOffset",
    ),
    _simulated(
        "hardware.ris_states",
        "The few reflection coefficients that an RIS element can take.",
        Range("`1bit`, `2bit`, `3bit`, a list, or a file with a table", kind="mixed"),
        off=None,
        label=Label("RIS states"),
    ),
    _simulated(
        "hardware.ris_error_deg",
        "The standard deviation of a fixed phase error in each RIS coefficient, in degrees.",
        real(0, 180),
        off=0,
        label=Label("RIS phase error", unit="degrees"),
        effect=f"{_EFFECTS}.SurfaceError",
    ),
    _simulated(
        "hardware.ris_error_db",
        "The standard deviation of a fixed gain error in each RIS coefficient, in dB.",
        real(0, 20),
        off=0,
        label=Label("RIS gain error", unit="dB"),
        effect=f"{_EFFECTS}.SurfaceError",
    ),
    _simulated(
        "hardware.phase_noise_deg",
        "The standard deviation of a phase error that is new in each element and slot, in degrees.",
        real(0, 180),
        off=0,
        label=Label("RIS phase noise", unit="degrees"),
        effect=f"{_EFFECTS}.PhaseNoise",
    ),
    _simulated(
        "effects",
        "[Effects of your own](extending.md), as in `+effects.NAME._target_=FILE.py:Class`.",
        OPEN_GROUP,
    ),
    _simulated(
        "hardware.adc_bits",
        "The resolution of the analog-to-digital converters, in bits.",
        whole(1, 16),
        off=None,
        label=Label("ADC resolution", unit="bits"),
        effect=f"{_EFFECTS}.Quantiser",
    ),
]

_SCHEDULE = [
    _simulated(
        "schedule.path",
        "A [file](files.md) with your own schedule: the RIS phases Theta, the codes C, and the "
        "selected ports as S or ports. Without it, a schedule is designed for the system.",
        FILES,
        label=Label("schedule"),
    ),
    _simulated(
        "schedule.names",
        "The variable names in the file, as in `schedule.names.Theta=phases`.",
        GROUP,
        unused=_without_file("schedule"),
    ),
    _simulated(
        "schedule.axes", "The order of the file's axes.", TEXT, unused=_without_file("schedule")
    ),
    _simulated(
        "schedule.port_base",
        "The number of the first port in the file. By default it is inferred.",
        Range("0 or 1"),
        unused=_without_file("schedule"),
    ),
    _simulated(
        "schedule.direct_link",
        "Whether the schedule and the receivers take a direct link into account. `auto` means yes "
        "if `direct_db` is on.",
        SWITCH.also("auto"),
        off="auto",
    ),
    Option(
        "covariance.path",
        "A file with the port covariance Σ, or with channels to estimate Σ from. Σ is used "
        "to [infer the ports that are never selected](dense-antennas.md).",
        FILES,
        FRAMES,
        label=Label("port covariance"),
    ),
    Option(
        "covariance.names",
        "The variable names in the file, as in `covariance.names.R=cov`. Here `R` is the default "
        "variable name of the port covariance Σ.",
        GROUP,
        FRAMES,
        unused=_without_file("covariance"),
    ),
    Option(
        "covariance.axes",
        "The order of the file's axes.",
        TEXT,
        FRAMES,
        unused=_without_file("covariance"),
    ),
]

SECTIONS = {
    "The system": _SYSTEM,
    "The channel": _CHANNEL,
    "Effects beyond the paper's model": _BEYOND_THE_PAPER,
    "Your own schedule and port covariance": _SCHEDULE,
}

RUNNING = {
    "The run": [
        Option(
            "experiment",
            "A ready set of options, or your own `FILE.yaml`.",
            Range(""),
            OTHER,
            is_common=True,
        ),
        Option(
            "output",
            "The folder for the results, by default `outputs/DATE/TIME`. If the folder has an "
            "unfinished run with the same options, that run is [resumed](multirun.md).",
            TEXT,
            OTHER,
            commands=("evaluate", "train"),
            per_run=True,
            is_common=True,
        ),
        Option("seed", "The seed of all random numbers.", _SEED, FRAMES),
        Option(
            "device",
            "Where to compute. `auto` uses a [GPU](platforms.md#on-a-gpu) if there is one. A CPU "
            "and a GPU draw different frames from the same seed.",
            Range("`auto`, `cpu`, `cuda` or `cuda:N`"),
            FRAMES,
        ),
        Option(
            "precision",
            "The floating-point precision.",
            choice("single", "double"),
            FRAMES,
            commands=("evaluate", "train"),
        ),
    ]
}
