"""Running every method on one batch at one SNR, and scoring each frame."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.experiments.case import Case, ConfiguredMethod
from ntfas_torch.experiments.methods import FrameBatch, Outcome
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, spectral_efficiency
from ntfas_torch.metrics.scores import (
    count_errors,
    count_user_errors,
    count_word_errors,
    decode_words,
    nmse,
)

FIELDS = {
    "failed": "?",
    "unconverged": "?",
    "bit_errors": "<i4",
    "symbol_errors": "<i4",
    "nmse": "<f4",
    "spectral_efficiency": "<f4",
    "iterations": "<i4",
    "seconds": "<f4",
    "word_errors": "<i4",
    "information_bit_errors": "<i4",
    "false_words": "<i4",
    "user_nmse": "<f4",
    "user_bit_errors": "<i4",
}


def score_batch(case: Case, batch: FrameBatch, snr_db: float) -> np.ndarray:
    """Records (F,), in which `scores[receiver][field]` exists for each field that applies."""
    columns: dict[str, dict[str, Tensor]] = {name: {} for name in case.methods}
    # Methods on one protocol run together, and so share one Y while it is in the cache.
    for name in sorted(case.methods, key=lambda name: _protocol_rank(case, name)):
        configured = case.methods[name]
        own = batch.carrying(configured.payload)
        outcome, seconds = _timed(configured, own, snr_db)
        fields = columns[name] = score_outcome(outcome, own)
        # Without noise, the rate is infinite.
        if case.design is not None and outcome.link is not None and snr_db < math.inf:
            fields["spectral_efficiency"] = rate(case, configured, outcome, own, snr_db)
        if own.truth.coding is not None and outcome.symbols is not None:
            fields |= _score_words(configured, outcome, own, snr_db)
        if case.per_user:
            fields |= _score_users(outcome, own)
        fields["seconds"] = torch.tensor(seconds / batch.draws.count)

    layout = [
        (name, [(key, FIELDS[key], tuple(each.shape[1:])) for key, each in own.items()])
        for name, own in columns.items()
    ]
    scores = np.empty(batch.draws.count, layout)
    for name, own_fields in columns.items():
        for key, values in own_fields.items():
            scores[name][key] = values.numpy(force=True)
    return scores


def score_outcome(outcome: Outcome, batch: FrameBatch) -> dict[str, Tensor]:
    """The fields, each (F,) or a scalar, that need no link design."""
    truth = batch.truth
    fields = {"failed": torch.tensor(False) if outcome.ok is None else ~outcome.ok}
    if outcome.converged is not None:
        fields["unconverged"] = ~outcome.converged
    if outcome.symbols is not None and truth.references < truth.symbols.shape[-1]:
        fields["bit_errors"], fields["symbol_errors"] = count_errors(outcome.symbols, truth)
    if outcome.channels is not None:
        ris_to_bs, user_to_ris = outcome.channels
        cascade = batch.once("cascade", lambda: truth.cascade)
        fields["nmse"] = nmse(khatri_rao(user_to_ris.mT, ris_to_bs), cascade)
    if outcome.bound is not None:
        fields["nmse"] = outcome.bound
    if outcome.iterations is not None:
        fields["iterations"] = outcome.iterations
    return fields


def rate(
    case: Case, configured: ConfiguredMethod, outcome: Outcome, batch: FrameBatch, snr_db: float
) -> Tensor:
    """The rate (F,) on the true channels, of the link chosen from the method's channels."""
    link, truth = outcome.link, batch.truth
    assert link is not None
    assert case.design is not None
    ports: slice | Tensor = slice(None)
    if not isinstance(link, Link):
        known, user_to_ris = link
        if configured.sounded_ports_only:
            ports = torch.as_tensor(case.scenario.schedule.sounded_ports, device=known.device)
        link = design_link(
            known[:, ports],
            user_to_ris,
            case.scenario.system.rf_chains,
            snr_db,
            method=case.design,
            phase_bits=case.phase_bits,
            direct=None if outcome.direct is None else outcome.direct[:, ports],
            ris_states=case.scenario.ris_states,
        )
    direct = None if truth.direct is None else truth.direct[:, ports]
    return spectral_efficiency(
        truth.ris_to_bs[:, ports], truth.user_to_ris, link, snr_db, direct=direct
    )


def _score_words(
    configured: ConfiguredMethod, outcome: Outcome, batch: FrameBatch, snr_db: float
) -> dict[str, Tensor]:
    truth, protocol = batch.truth, configured.method.protocol
    assert truth.coding is not None
    assert protocol is not None
    received = batch.received(protocol, snr_db)
    bits, _ = decode_words(outcome, received, truth.coding, truth.constellation, truth.references)
    wrong = count_word_errors(bits, truth)
    fields = {"word_errors": wrong.words, "information_bit_errors": wrong.bits}
    if outcome.decoded is not None:
        fields["false_words"] = wrong.words & outcome.decoded
    return {name: flags.sum((1, 2)) for name, flags in fields.items()}


def _score_users(outcome: Outcome, batch: FrameBatch) -> dict[str, Tensor]:
    truth, fields = batch.truth, {}
    if outcome.channels is not None:
        ris_to_bs, user_to_ris = outcome.channels
        cascades = khatri_rao(user_to_ris.mT, ris_to_bs), truth.cascade
        fields["user_nmse"] = nmse(
            *(each.unflatten(1, (user_to_ris.shape[-1], -1)) for each in cascades)
        )
    if outcome.symbols is not None and truth.references < truth.symbols.shape[-1]:
        fields["user_bit_errors"] = count_user_errors(outcome.symbols, truth)[0]
    return fields


def _timed(configured: ConfiguredMethod, batch: FrameBatch, snr_db: float) -> tuple[Outcome, float]:
    """The outcome, and the seconds that the method alone took."""
    method, device = configured.method, batch.draws.device
    if method.protocol is not None:
        batch.received(method.protocol, snr_db)
    start = clock(device)
    outcome = method(batch, snr_db)
    return outcome, clock(device) - start


def clock(device: torch.device) -> float:
    """The time, once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _protocol_rank(case: Case, name: str) -> int:
    protocols = [configured.method.protocol for configured in case.methods.values()]
    return protocols.index(case.methods[name].method.protocol)
