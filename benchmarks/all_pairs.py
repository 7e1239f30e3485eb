"""What must hold however features are combined: python -m benchmarks.all_pairs [DESIGNS [FRAMES]]

A design is a short list of runs in which every value of one factor meets every value of each other
factor. The tests check one design on a few frames. This script checks several on more frames, and
prints each violation with the command that shows it.
"""

import logging
import math
import random
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, pairwise, product
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from benchmarks.sections import SEED
from ntfas_torch import Estimate, Frames
from ntfas_torch.experiments.case import build_case
from ntfas_torch.experiments.methods import PerfectCSI
from ntfas_torch.experiments.monte_carlo import score_frames
from ntfas_torch.options.compose import compose, resolved

SNR_DB = (-5, 10, 30)
CHANNELS: dict[str, dict[str, Any]] = {
    "rayleigh": {},
    "rician": {"channel.k_factor_db": 10},
    "jakes": {},
    "geometric": {},
    "correlated": {"channel.blocks": [4, 4]},
}
EFFECTS: dict[str, dict[str, Any]] = {
    "none": {},
    "direct": {"direct_db": 0},
    "doppler": {"doppler": 0.1},
    "cfo": {"hardware.cfo": 0.5},
    "ris_states": {"hardware.ris_states": "1bit"},
    "ris_error": {"hardware.ris_error_deg": 30},
    "phase_noise": {"hardware.phase_noise_deg": 10},
    "adc": {"hardware.adc_bits": 3},
}
BUILDS_ON = {
    "bals": None,
    "fast": "bals",
    "unrolled": "fast",
    "refined": "fast",
    "tracking": "refined",
    "turbo": "refined",
    "pilots": None,
    "tals_npf": None,
    "tals_pf": None,
}
"""Each receiver, and the simpler one that it must not fall clearly behind."""
FACTORS: dict[str, tuple[Any, ...]] = {
    "receiver": tuple(BUILDS_ON),
    "effect": tuple(EFFECTS),
    "modulation": ("bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam"),
    "channel": tuple(CHANNELS),
    "users": (1, 4, 8),
    "symbols": (10, 30, 100),
}
_BLIND = ("bals", "fast")
"""These know nothing of the symbols, so the bound for unknown symbols holds for them."""
_DEVIATIONS = 4
"""A difference is put down to chance up to this many standard errors, with frames as samples."""


class Run(NamedTuple):
    """One value of each factor."""

    receiver: str
    effect: str
    modulation: str
    channel: str
    users: int
    symbols: int

    def __str__(self) -> str:
        return "-".join(map(str, self))

    @property
    def is_offered(self) -> bool:
        """False where the package refuses the run by design."""
        has_no_weights = self.receiver == "unrolled" and self.users == 1
        word_bits = (self.symbols - 1) * (FACTORS["modulation"].index(self.modulation) + 1)
        return not has_no_weights and not (self.receiver == "turbo" and word_bits < 50)

    @property
    def has_impairment(self) -> bool:
        return any(option.startswith("hardware.") for option in EFFECTS[self.effect])

    def options(self, frames: int, seed: int) -> dict[str, Any]:
        """Those of `ntfas-evaluate`."""
        base = BUILDS_ON[self.receiver]
        bounds = ["crb", "crb_known_symbols"] if self.receiver in _BLIND else ["crb_known_symbols"]
        return {
            "receivers": [
                self.receiver,
                *filter(None, [base]),
                "data_aided",
                "perfect_csi",
                *bounds,
            ],
            "modulation": self.modulation,
            "channel.model": self.channel,
            **CHANNELS[self.channel],
            **EFFECTS[self.effect],
            # With one user and the usual 10 slots, the PF protocol does not identify the channels.
            "system.slots": 20 if (self.receiver, self.users) == ("tals_pf", 1) else 10,
            "system.users": self.users,
            "system.symbols": self.symbols,
            "system.references": self.users if self.receiver == "pilots" else 1,
            "code": "ldpc" if self.receiver == "turbo" else "none",
            "design": "auto" if self.has_impairment else "none",
            "snr_db": list(SNR_DB),
            "frames": frames,
            "seed": seed,
        }


def pairs_of(run: Run) -> set[Any]:
    return set(combinations(zip(FACTORS, run, strict=True), 2))


def offered_runs() -> list[Run]:
    runs = (Run(*values) for values in product(*FACTORS.values()))
    return [run for run in runs if run.is_offered]


def design(seed: int) -> list[Run]:
    """Runs that cover all pairs. Each is the one that adds the most, of those with an open pair."""
    runs = offered_runs()
    random.Random(seed).shuffle(runs)
    numbers: dict[Any, int] = {}
    pairs = np.array(
        [[numbers.setdefault(pair, len(numbers)) for pair in sorted(pairs_of(run))] for run in runs]
    )
    is_open, chosen = np.ones(len(numbers), bool), []
    while is_open.any():
        best = is_open[pairs].sum(1).argmax()
        is_open[pairs[best]] = False
        chosen.append(runs[best])
    return sorted(chosen)


@dataclass(frozen=True)
class Scores:
    """What a run gave. `scores[snr_db][method][field]` holds one value for each frame.

    Attributes:
        ideal: the same with ideal hardware, if the run has an impairment.
        marked: the methods whose rows say that their model ignores the run's effect.
        shares_protocol: whether the receiver gets the Y of `data_aided` and of the bounds.
        data_symbols: in one frame.
    """

    run: Run
    scores: dict[int, np.ndarray]
    ideal: dict[int, np.ndarray] | None
    marked: set[str]
    shares_protocol: bool
    data_symbols: int


def measure(run: Run, frames: int, seed: int, **changes: Any) -> Scores:
    """Score the run's frames. `changes` are further options."""
    given = run.options(frames, seed) | {"metrics": {"reference_error": _reference_error}}
    unresolved, typed = compose("evaluate", device="cpu", **given | changes)
    options = resolved(unresolved)
    found = _measured(run, options, typed)
    if not run.has_impairment:
        return found
    ideal = {
        "hardware": _ideal_hardware(),
        "receivers": [run.receiver, "data_aided", "perfect_csi"],
    }
    return replace(found, ideal=_measured(run, options | ideal, typed).scores)


@cache
def _ideal_hardware() -> dict[str, Any]:
    return compose("evaluate")[0]["hardware"]


def _measured(run: Run, options: dict[str, Any], typed: frozenset[str]) -> Scores:
    moves = options["doppler"] or options["hardware"]["cfo"]  # then turbo builds on tracking
    with warnings.catch_warnings(action="ignore"):
        case = build_case(options, typed, joining=["tracking"] if moves else [])
        system, own = case.scenario.system, case.methods[run.receiver]
        protocol: Any = own.method.protocol
        # The genies and bounds get the receiver's own pilots, and perfect_csi its protocol too.
        for name, configured in case.methods.items():
            method = PerfectCSI(protocol, system) if name == "perfect_csi" else configured.method
            case.methods[name] = replace(configured, method=method, payload=own.payload)
        scores = dict(zip(SNR_DB, score_frames(case, 0, len(case.frames), SNR_DB), strict=True))
    shares_protocol = protocol is case.scenario.schedule
    data_symbols = system.users * (system.symbols - system.references)
    return Scores(run, scores, None, set(case.caveats), shares_protocol, data_symbols)


def _reference_error(estimate: Estimate, frames: Frames) -> Tensor:
    """The largest error in a detected reference symbol, over the least distance between points."""
    points = frames.constellation.points
    distance = np.abs(points[1:] - points[0]).min()
    errors = estimate.symbols[..., : frames.references] - frames.reference
    return errors.abs().flatten(1).amax(1) / distance


def error_falls_with_snr(found: Scores) -> Iterator[str]:
    """By at least half as many dB as the SNR rises, unless an ignored effect sets a floor."""
    name = found.run.receiver
    for low, high in pairwise(SNR_DB):
        levels = [_db(found.scores[each][name]["nmse"].mean()) for each in (low, high)]
        if name not in found.marked and levels[0] - levels[1] < (high - low) / 2:
            yield f"the NMSE is {levels[0]:.1f} dB at {low} dB, and {levels[1]:.1f} dB at {high} dB"


def nothing_passes_its_genie(found: Scores) -> Iterator[str]:
    """Neither in its NMSE, nor in its bit errors."""
    name = found.run.receiver
    for snr_db, scores in found.scores.items():
        limits = [each for each in scores.dtype.names or () if each.startswith(("data", "crb"))]
        for limit in limits if found.shares_protocol else ():
            if limit not in found.marked and (gain := _nmse_gain(scores[name], scores[limit], 0.5)):
                yield f"at {snr_db} dB, the NMSE is {gain:.1f} dB below that of {limit}"
        if saved := _errors_saved(scores[name], scores["perfect_csi"]):
            yield f"at {snr_db} dB, it makes {saved} fewer bit errors than perfect_csi"


def impairments_never_help(found: Scores) -> Iterator[str]:
    """Neither the receiver nor a genie does better than it does with ideal hardware."""
    for snr_db, ideal in (found.ideal or {}).items():
        for name in ideal.dtype.names or ():
            pair, start = (found.scores[snr_db][name], ideal[name]), f"at {snr_db} dB, {name}"
            if gain := _nmse_gain(*pair, 0.5):
                yield f"{start} gains {gain:.1f} dB of NMSE from the impairment"
            if saved := _errors_saved(*pair):
                yield f"{start} makes {saved} fewer bit errors with the impairment"
            if gain := _rate_gain(*pair):
                yield f"{start} gains {gain:.2f} bit/s/Hz from the impairment"


def richer_is_not_worse(found: Scores) -> Iterator[str]:
    """On average by over 1 dB or in bit errors, or by losing a frame that the other one keeps."""
    name, base = found.run.receiver, BUILDS_ON[found.run.receiver]
    for snr_db, scores in found.scores.items() if base else ():
        if loss := _nmse_gain(scores[base], scores[name], 1):
            yield f"at {snr_db} dB, the NMSE is {loss:.1f} dB above that of {base}"
        if more := _errors_saved(scores[base], scores[name], factor=1.5):
            yield f"at {snr_db} dB, it makes {more} more bit errors than {base}"
        if lost := _lost_frames(found, scores, base, base):
            yield f"at {snr_db} dB, it loses the frames {lost}, which {base} does not"


def lost_frames_are_flagged(found: Scores) -> Iterator[str]:
    """As failed or not converged, unless the whole row is marked as ignoring the effect."""
    name = found.run.receiver
    for snr_db, scores in found.scores.items() if name not in found.marked else ():
        flagged = scores[name]["failed"] | scores[name]["unconverged"]
        lost = _lost_frames(found, scores, "data_aided", "perfect_csi")
        if silent := [frame for frame in lost if not flagged[frame]]:
            yield f"at {snr_db} dB, the frames {silent} are lost and not flagged"


INVARIANTS: tuple[Callable[[Scores], Iterator[str]], ...] = (
    error_falls_with_snr,
    nothing_passes_its_genie,
    impairments_never_help,
    richer_is_not_worse,
    lost_frames_are_flagged,
)


def violations(found: Scores) -> list[str]:
    return [f"{check.__name__}: {text}" for check in INVARIANTS for text in check(found)]


def _db(values: Any) -> Any:
    return 10 * np.log10(np.maximum(values, 1e-30))


def _beyond_chance(gains: np.ndarray, margin: float) -> float:
    """The mean of the frames' gains if it is surely above `margin`, and else 0."""
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    return float(gains.mean()) if gains.mean() > margin + _DEVIATIONS * error else 0


def _nmse_gain(better: np.ndarray, worse: np.ndarray, margin_db: float) -> float:
    if "nmse" not in (better.dtype.names or ()):
        return 0
    return _beyond_chance(_db(worse["nmse"]) - _db(better["nmse"]), margin_db)


def _rate_gain(better: np.ndarray, worse: np.ndarray) -> float:
    gains = better["spectral_efficiency"] - worse["spectral_efficiency"]
    return _beyond_chance(gains, 0.01 * worse["spectral_efficiency"].mean())


def _errors_saved(better: np.ndarray, worse: np.ndarray, factor: float = 1) -> int:
    """How many fewer bit errors `better` makes, if even `factor` times as many are surely fewer."""
    if "bit_errors" not in (better.dtype.names or ()):
        return 0
    fewer, more = better["bit_errors"], worse["bit_errors"]
    # A few frames with equal small counts have no spread, so the counts' own noise is a margin.
    margin = math.sqrt(fewer.sum() + more.sum()) / len(more)
    return int(more.sum() - fewer.sum()) if _beyond_chance(more - factor * fewer, margin) else 0


def _lost_frames(found: Scores, scores: np.ndarray, channels: Any, symbols: Any) -> list[int]:
    """Those with useless channels or symbols, although the other methods show that they were easy.

    Useless is an NMSE above -3 dB, or half of one user's symbols wrong. Easy is an NMSE below
    -15 dB in `channels`, and no wrong symbol in `symbols`. The noise must also leave the reference
    symbols near their points, since a frame that they rotate fits Y as well as the true one does.
    """
    own = scores[found.run.receiver]
    # Channels from R pilots alone have T/R times the error of those from all T symbols.
    share = found.run.users / found.run.symbols if found.run.receiver == "pilots" else 1
    is_easy = (_db(scores[channels]["nmse"] / share) < -15) & (
        scores[symbols]["symbol_errors"] == 0
    )
    is_easy &= scores["perfect_csi"]["reference_error"] < 1 / 4
    is_useless = _db(own["nmse"]) > -3
    is_useless |= own["symbol_errors"] > found.data_symbols / found.run.users / 2
    return np.flatnonzero(is_easy & is_useless).tolist()


def main(designs: int = 5, frames: int = 48) -> int:
    logging.disable(logging.WARNING)
    checked, failed = 0, 0
    for seed in range(SEED, SEED + designs):
        for run in design(seed):
            found = violations(measure(run, frames, seed))
            checked, failed = checked + 1, failed + bool(found)
            if found:
                typed = (f'"{name}={value}"' for name, value in run.options(frames, seed).items())
                print("ntfas-evaluate", *(re.sub(r"[ ']|\.model", "", each) for each in typed))
                print(*(f"    {each}" for each in found), sep="\n", flush=True)
    print(f"{failed} of {checked} runs violate an invariant.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
