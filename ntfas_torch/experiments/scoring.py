"""Running every contender on one batch at one SNR, and scoring each frame."""

import time

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.analysis.metrics import count_errors, nmse
from ntfas_torch.experiments.case import Case, Entrant
from ntfas_torch.experiments.contenders import Outcome, Trial
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, spectral_efficiency

FIELDS = {
    "failed": "?",
    "unconverged": "?",
    "bit_errors": "<i4",
    "symbol_errors": "<i4",
    "nmse": "<f4",
    "spectral_efficiency": "<f4",
    "iterations": "<i4",
    "seconds": "<f4",
}


def score_batch(case: Case, trial: Trial, snr_db: float) -> np.ndarray:
    """Records (F,), in which `scores[receiver][field]` exists for each field that applies."""
    # Contenders on one protocol run together, and so share one Y while it is in the cache.
    names = sorted(case.entrants, key=lambda name: _protocol_rank(case, name))
    outcomes = {name: _timed(case.entrants[name], trial, snr_db) for name in names}
    columns = {}
    for name, entrant in case.entrants.items():
        outcome, seconds = outcomes[name]
        columns[name] = score_outcome(outcome, trial)
        if case.design is not None and outcome.link is not None:
            columns[name]["spectral_efficiency"] = rate(case, entrant, outcome, trial, snr_db)
        columns[name]["seconds"] = torch.tensor(seconds / trial.draws.count)

    layout = [(name, [(key, FIELDS[key]) for key in own]) for name, own in columns.items()]
    scores = np.empty(trial.draws.count, layout)
    for name, own in columns.items():
        for key, values in own.items():
            scores[name][key] = values.numpy(force=True)
    return scores


def score_outcome(outcome: Outcome, trial: Trial) -> dict[str, Tensor]:
    """The fields, each (F,) or a scalar, that need no link design."""
    truth = trial.truth
    fields = {"failed": torch.tensor(False) if outcome.ok is None else ~outcome.ok}
    if outcome.converged is not None:
        fields["unconverged"] = ~outcome.converged
    if outcome.symbols is not None and truth.references < truth.symbols.shape[-1]:
        fields["bit_errors"], fields["symbol_errors"] = count_errors(outcome.symbols, truth)
    if outcome.channels is not None:
        ris_to_bs, user_to_ris = outcome.channels
        cascade = trial.once("cascade", lambda: truth.cascade)
        fields["nmse"] = nmse(khatri_rao(user_to_ris.mT, ris_to_bs), cascade)
    if outcome.bound is not None:
        fields["nmse"] = outcome.bound
    if outcome.iterations is not None:
        fields["iterations"] = outcome.iterations
    return fields


def rate(case: Case, entrant: Entrant, outcome: Outcome, trial: Trial, snr_db: float) -> Tensor:
    """The rate (F,) on the true channels, of the link chosen from the contender's channels."""
    link, ris_to_bs = outcome.link, trial.truth.ris_to_bs
    assert link is not None
    assert case.design is not None
    if not isinstance(link, Link):
        known, user_to_ris = link
        if entrant.sounded_ports_only:
            ports = torch.as_tensor(case.scenario.schedule.sounded_ports, device=known.device)
            known, ris_to_bs = known[:, ports], ris_to_bs[:, ports]
        chains = case.scenario.system.rf_chains
        link = design_link(
            known, user_to_ris, chains, snr_db, method=case.design, phase_bits=case.phase_bits
        )
    return spectral_efficiency(ris_to_bs, trial.truth.user_to_ris, link, snr_db)


def _timed(entrant: Entrant, trial: Trial, snr_db: float) -> tuple[Outcome, float]:
    """The outcome, and the seconds that the contender alone took."""
    contender, device = entrant.contender, trial.draws.device
    if contender.protocol is not None:
        trial.received(contender.protocol, snr_db)
    start = clock(device)
    outcome = contender(trial, snr_db)
    return outcome, clock(device) - start


def clock(device: torch.device) -> float:
    """The time, once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _protocol_rank(case: Case, name: str) -> int:
    protocols = [entrant.contender.protocol for entrant in case.entrants.values()]
    return protocols.index(case.entrants[name].contender.protocol)
