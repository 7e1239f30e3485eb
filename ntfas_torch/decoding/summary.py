"""The summary that `ntfas-decode` prints: the fit, and the errors if the truth is known."""

import logging

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.io.frames import Recording
from ntfas_torch.linalg import khatri_rao, squared_magnitude
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.model.constellation import NAMES, Constellation
from ntfas_torch.model.system import System

_MOST_LISTED = 10

log = logging.getLogger(__name__)


def summarise(
    results: dict[str, Tensor],
    recording: Recording,
    system: System,
    constellation: Constellation | None,
    fixed_depth: bool,
) -> None:
    """Log the figures, and warn of frames that failed or that the model does not fit."""
    ok = results["ok"]
    snr_db, residual = results["snr_db"][ok].median(), results["residual"][ok].median()
    snr = "cannot be estimated from so few symbols" if snr_db.isnan() else f"{snr_db:.1f} dB"
    log.info(f"Estimated SNR: {snr}")
    if "cfo" in results:  # the channels are then the last slot's, and say little of the others
        offsets = ", ".join(f"{each:.3f}" for each in results["cfo"][ok].median(0).values)
        log.info(f"Frequency offsets in cycles per frame, as each user's median: {offsets}")
    else:
        log.info(f"Fit: the model explains {1 - residual:.2%} of the received energy")
    _warn(~ok, "failed, because Y or x1 is zero or not finite. Their estimates are zero")
    if "expected_nmse" in results:
        expected = 10 * results["expected_nmse"][ok].mean().log10()
        log.info(f"Expected NMSE of the cascade: {expected:.1f} dB")
        _warn(
            ok & ~results["converged"],
            "are flagged, because the stored H does not explain them or they did not converge. If "
            "there are many, survey the site again",
        )
    elif "converged" in results and not fixed_depth:
        _warn(ok & ~results["converged"], "did not converge, so their estimates may be wrong")
    covariance = ""
    if len(np.unique(recording.selection)) < system.ports:
        covariance = ". Also check the aperture or the port covariance, which may not fit"
    _warn(
        results["is_misfit"],
        "leave more than noise would, so the model does not fit the data. Check the order of Y's "
        "axes, and that Theta, C and the ports are those that were applied, without a conjugate"
        + covariance,
    )
    _warn(
        results["is_coloured"],
        "leave a residual that is not white noise, so the model does not fit the data. Look for "
        "another user, or interference",
    )
    _warn(results["is_faint"], "hold hardly more than noise, so the model does not fit")
    if constellation is not None:
        _check_constellation(results, system, constellation)
    _report_errors(results, recording, system, constellation)
    _report_words(results, recording)


def _check_constellation(
    results: dict[str, Tensor], system: System, constellation: Constellation
) -> None:
    symbols = results["symbols"]
    decided = constellation.modulate(constellation.decide(symbols), symbols.dtype)
    scatter = squared_magnitude(symbols - decided).mean(-1).amin(-1)  # of the cleanest user
    expected = system.users / system.rows * 10 ** (-results["snr_db"] / 10)
    # The margin is wider for few users and for short frames, where the scatter varies more.
    margin = 4 + 12 / system.users + 40 * system.users / system.symbols
    _warn(
        results["ok"] & (scatter > margin * expected + 1e-6),
        f"have symbols far from the points of {constellation.name}, so their bits are wrong. "
        "Check the modulation, and the scale and rotation of x1",
    )


def _report_errors(
    results: dict[str, Tensor],
    recording: Recording,
    system: System,
    constellation: Constellation | None,
) -> None:
    if recording.ris_to_bs is not None and recording.user_to_ris is not None:
        h, g = _tensor(recording.ris_to_bs), _tensor(recording.user_to_ris)
        estimate = khatri_rao(results["user_to_ris"].mT.to(g), results["ris_to_bs"].to(h))
        error = nmse(estimate, khatri_rao(g.mT, h)).mean()
        log.info(f"NMSE of the cascade: {10 * error.log10():.2f} dB")
    if recording.symbols is None or system.references == system.symbols:
        return
    truth = _tensor(recording.symbols)[..., system.references :]
    symbols = results["symbols"][..., system.references :].to(truth)
    log.info(f"NMSE of the symbols: {10 * nmse(symbols, truth).mean().log10():.2f} dB")
    candidates = [constellation] if constellation else [Constellation(name) for name in NAMES]
    for candidate in candidates:
        labels = candidate.decide(truth.nan_to_num(0, 0, 0))
        if (candidate.modulate(labels, truth.dtype) - truth).abs().max() < 1e-3:
            decided = candidate.decide(symbols)
            flipped = candidate.bits(decided ^ labels)
            log.info(
                f"Against the true X, as {candidate.name}: {(decided != labels).sum()} symbol "
                f"errors in {labels.numel()}, BER {flipped.double().mean():.3g} "
                f"({flipped.sum()} of {flipped.numel()} bits)"
            )
            return
    log.info("The true X does not lie on the modulation's points, so errors are not counted.")


def _report_words(results: dict[str, Tensor], recording: Recording) -> None:
    if "decoded" not in results or "bits" not in results:
        return
    passed, bits = results["decoded"], results["bits"]
    log.info(f"Decoded {passed.sum()} of {passed.numel()} words.")
    if not passed.any():
        log.warning("No word passed its checks. Check code_rate, the modulation and the bit order.")
    if recording.bits is not None and recording.bits.shape == bits.shape:
        wrong = bits != _tensor(recording.bits)
        words = wrong.unflatten(-1, (passed.shape[-1], -1)).any(-1)
        log.info(
            f"Against the true bits: {words.sum()} word errors in {words.numel()}, and "
            f"{wrong.sum()} bit errors in {wrong.numel()}"
        )


def _warn(frames: Tensor, complaint: str) -> None:
    indices = frames.nonzero().flatten().tolist()
    if indices:
        listed = ", ".join(map(str, indices[:_MOST_LISTED])) + ", ..." * (
            len(indices) > _MOST_LISTED
        )
        log.warning(f"{len(indices)} of {len(frames)} frames ({listed}, from 0) {complaint}.")


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array))
