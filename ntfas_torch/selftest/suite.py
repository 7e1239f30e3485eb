"""The list of self-tests, and those of link design, scoring, evaluation and training."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from ntfas_torch.experiments.api import evaluate
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import spectral_efficiency
from ntfas_torch.metrics.fit_report import check_fit
from ntfas_torch.metrics.scores import nmse, score
from ntfas_torch.model.draws import PRECISIONS
from ntfas_torch.model.schedule_design import design_schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.defaults import default_options
from ntfas_torch.options.simulate import simulate
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.results.load import load_results
from ntfas_torch.selftest.finding import (
    CPU,
    FRAMES,
    ROUNDING,
    SNR_DB,
    Finding,
    Probe,
    deviation,
    on_host,
    silence,
)
from ntfas_torch.selftest.frames import draws, simulation
from ntfas_torch.selftest.receivers import receiver


def all_probes(device: torch.device) -> Iterator[tuple[str, Probe]]:
    catalog = {name: partial(receiver, name) for name in default_options("evaluate")["catalog"]}
    probes: dict[str, Callable[[torch.device], Iterator[Finding]]] = {
        "random numbers": draws,
        "simulation": simulation,
        **catalog,
        "link design": link_design,
        "scoring": scoring,
        "evaluation": evaluation,
        "training": training,
    }
    return ((name, partial(probe, device)) for name, probe in probes.items())


def link_design(device: torch.device) -> Iterator[Finding]:
    system, errors, losses = System(), [], []
    for precision in PRECISIONS:
        frames = simulate(system, FRAMES, SNR_DB, precision=precision)
        h, g = frames.ris_to_bs, frames.user_to_ris
        for method in ("svd", "ascent"):
            rates = []
            for place in (CPU, device):
                channels = h.to(place), g.to(place)
                link = design_link(*channels, system.rf_chains, SNR_DB, method=method)
                rows = np.take_along_axis(on_host(h), link.ports.numpy(force=True)[..., None], 1)
                gains = np.linalg.svd(rows * on_host(link.phases)[:, None] @ on_host(g))[1]
                rates.append(np.log2(1 + 10 ** (SNR_DB / 10) / system.users * gains**2).sum(1))
            errors.append(deviation(spectral_efficiency(*channels, link, SNR_DB), rates[1]))
            losses.append(abs(np.mean(rates[0] - rates[1])))
    yield Finding("rate, from NumPy's", np.max(errors), ROUNDING["single"] / 10)
    yield Finding("designed rate, bit/s/Hz from the CPU's", np.max(losses), 0.05)


def scoring(device: torch.device) -> Iterator[Finding]:
    schedule = design_schedule(System())
    frames = simulate(schedule, FRAMES, 0)  # where there are errors to count
    estimate = BALSReceiver(schedule, init="algebraic")(frames.received, frames.reference)
    found = score(estimate.to(device), frames.to(device))

    alphabet = frames.constellation
    decided = abs(on_host(estimate.symbols)[..., None] - alphabet.points).argmin(-1)
    wrong = alphabet.bit_table[decided] != alphabet.bit_table[frames.labels.numpy()]
    counted = wrong[:, :, frames.references :].sum((1, 2, 3))
    # A symbol may lie on a boundary, to within rounding.
    yield Finding("bit errors, from NumPy's", abs(on_host(found.bit_errors) - counted).sum(), 1)
    truth, error = on_host(frames.cascade), on_host(estimate.cascade - frames.cascade)
    ratio = np.sum(abs(error) ** 2, (1, 2)) / np.sum(abs(truth) ** 2, (1, 2))
    yield Finding("NMSE, from NumPy's", deviation(found.nmse, ratio), ROUNDING["single"])
    fits = [check_fit(estimate.to(at), frames.received.to(at), schedule) for at in (device, CPU)]
    gap = deviation(*(torch.stack([fit.misfit.cpu(), fit.colour.cpu()], 1) for fit in fits))
    yield Finding("check of fit, from the CPU's", gap, 10 * ROUNDING["single"])


def evaluation(device: torch.device) -> Iterator[Finding]:
    """Compare a whole stored run, in two workers on a CPU, with a run in other batches."""
    run = partial(evaluate, receivers=["fast", "crb"], snr_db=SNR_DB, frames=256, device=device)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, silence():
        run(output=folder, batch_size=64, workers=2 if device == CPU else 1)
        stored = [row["nmse_db"] for row in load_results(folder).rows]
        again = [row["nmse_db"] for row in run(workers=1).rows]
        missing = [name for name in ("nmse.png", "nmse.pdf") if not Path(folder, name).exists()]
    yield Finding("NMSE, dB from the bound", abs(stored[0] - stored[1]), 0.7)
    yield Finding("NMSE, dB from a second run", np.max(abs(np.subtract(stored, again))), 0.01)
    yield Finding("missing figures", len(missing), 0)


def training(device: torch.device) -> Iterator[Finding]:
    from ntfas_torch.training.api import train  # Lightning loads slowly

    schedule, gradients = design_schedule(System()), []
    for place, precision in ((device, "single"), (CPU, "double")):
        frames = simulate(schedule, FRAMES, 0, precision=precision).to(place)
        network = BALSReceiver(schedule, init="algebraic", layers=2, learnable=True).to(place)
        nmse(network(frames.received, frames.reference).cascade, frames.cascade).sum().backward()
        own = [each.grad for each in network.parameters() if each.grad is not None]
        gradients.append(np.concatenate([on_host(each).ravel() for each in own])[None])
    yield Finding("gradient, from the CPU's", deviation(*gradients), 10 * ROUNDING["single"])

    with silence():
        plan = {"steps": 10, "batch_size": 32, "learning_rate": 0.05, "validation.frames": 64}
        first, *_, last = train({"init": "free", "layers": 3}, device=device, **plan).curve
    change = last["validation_loss"] - first["validation_loss"]
    yield Finding("change of the loss in ten steps", change, -0.3)
