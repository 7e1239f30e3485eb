"""The spectral efficiency of the link that a method chooses."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.method_setup import ConfiguredMethod
from ntfas_torch.experiments.methods import FrameBatch, Outcome
from ntfas_torch.link.candidates import Paths
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, spectral_efficiency


def rate(
    case: Case, configured: ConfiguredMethod, outcome: Outcome, batch: FrameBatch, snr_db: float
) -> Tensor:
    """The rate (F,) on the true channels and hardware, of the link chosen from the estimate.

    A method that estimates no channel, such as `perfect_csi`, detects with the true one.
    """
    link, truth, scenario = outcome.link, batch.truth, case.scenario
    assert link is not None
    assert case.design is not None
    lacks_direct = truth.direct is not None and outcome.channels and outcome.direct is None
    if lacks_direct and "direct_db" not in configured.ignores(truth.effects):
        warnings.warn(
            f"{configured.label} returns no estimate of the direct link D, so its link is designed "
            "and detected as if there were none. That lowers its spectral efficiency. Return D "
            "(F, N, K) as the estimate's field direct, or as the third result of your stage2.",
            AccuracyWarning,
            stacklevel=1,
        )
    ports: slice | Tensor = slice(None)
    if configured.sounded_ports_only and not isinstance(link, Link):
        ports = torch.as_tensor(scenario.schedule.sounded_ports, device=truth.ris_to_bs.device)

    def at_ports(ris_to_bs: Tensor, user_to_ris: Tensor, direct: Tensor | None) -> Paths:
        return Paths(ris_to_bs[:, ports], user_to_ris, None if direct is None else direct[:, ports])

    if not isinstance(link, Link):
        known = at_ports(*link, outcome.direct)
        link = design_link(
            known.h,
            known.g,
            scenario.system.rf_chains,
            snr_db,
            method=case.design,
            phase_bits=case.phase_bits,
            direct=known.direct,
            ris_states=scenario.ris_states,
        )
    true = at_ports(truth.ris_to_bs, truth.user_to_ris, truth.direct)
    estimate = None if outcome.channels is None else at_ports(*outcome.channels, outcome.direct)
    # The other effects have been announced before the run, and they mark its rows.
    rated = tuple(effect for effect in truth.effects if effect.enters_rate)
    return spectral_efficiency(
        true.h,
        true.g,
        link,
        snr_db,
        true.direct,
        detector=case.detector,
        estimate=estimate,
        hardware_of=replace(truth, effects=rated),
    )
