"""Stage 2 against TensorLy, and link design against the paper's loop."""

import numpy as np
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from benchmarks import literal
from benchmarks.literal_link import design_by_svd
from benchmarks.timing import FRAMES, SNR_DB, interleaved, print_table, threads
from ntfas_torch import System, design_link, design_schedule, simulate, spectral_efficiency
from ntfas_torch.bals.least_squares import LeastSquares, correlate
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.linalg import khatri_rao, row_gram
from ntfas_torch.link.rate import Link
from ntfas_torch.metrics.scores import nmse

ROUNDS = 16
_LOOPED_FRAMES = FRAMES // ROUNDS


def _share(index: int) -> range:
    return range(index * _LOOPED_FRAMES, (index + 1) * _LOOPED_FRAMES)


@torch.no_grad()
def compare_second_stage(device: torch.device) -> None:
    """Both fit the same noisy Phi, with Theta fixed. TensorLy starts at random, as the paper."""
    system = System()
    schedule = design_schedule(system)
    frames = simulate(schedule, FRAMES, SNR_DB, device=device)
    updates = LeastSquares(schedule, frames.received)
    correlation = correlate(frames.received.flatten(1, 3), frames.symbols)
    channel = updates.channel(correlation, row_gram(frames.symbols))
    tensors, elements = channel.numpy(force=True).astype(complex), system.ris_elements
    cascades = np.empty(frames.cascade.shape, complex)

    def tensorly(index: int) -> None:
        for frame in _share(index):
            rng = np.random.default_rng(frame)
            others = [
                literal.gaussian(rng, size, elements) for size in (system.ports, system.users)
            ]
            start = CPTensor((np.ones(elements), [schedule.phase_values, *others]))
            _, (_, h, g) = parafac(
                tensors[frame].T, elements, init=start, fixed_modes=[0], tol=literal.TOLERANCE
            )
            cascades[frame] = literal.cascade(h, g.T)

    with threads(1):
        jobs = {"tensorly": tensorly, "ours": lambda _: separate(channel, updates)}
        seconds = interleaved(jobs, ROUNDS, device)
    fit, theirs = separate(channel, updates), seconds["tensorly"] / _LOOPED_FRAMES
    rows = []
    for name, each, cascade in (
        ("TensorLy `parafac`", theirs, torch.tensor(cascades).to(channel)),
        ("stage 2", seconds["ours"] / FRAMES, khatri_rao(fit.user_to_ris.mT, fit.ris_to_bs)),
    ):
        error = 10 * nmse(cascade, frames.cascade).mean().log10()
        rows.append([name, f"{1e3 * each:.3f}", f"{theirs / each:.0f}", f"{error:.2f}"])
    print_table("Stage 2, 1 thread", ["", "ms/frame", "Speed-up", "NMSE dB"], rows)


def compare_link_design(device: torch.device) -> None:
    frames = simulate(design_schedule(System()), FRAMES, SNR_DB, device=device)
    channels, chains = (frames.ris_to_bs, frames.user_to_ris), System.rf_chains
    h, g = (values.numpy(force=True).astype(complex) for values in channels)
    chosen = {}

    def loop(index: int) -> None:
        chosen.update({f: design_by_svd(h[f], g[f], chains, SNR_DB) for f in _share(index)})

    methods = {
        name: lambda _, name=name: design_link(*channels, chains, SNR_DB, method=name)
        for name in ("svd", "ascent")
    }
    with threads(1):
        seconds = interleaved({"loop": loop, **methods}, ROUNDS, device)
    ports, phases = (torch.tensor(np.stack(part)) for part in zip(*chosen.values(), strict=True))
    theirs = seconds["loop"] / _LOOPED_FRAMES
    results = [("literal loop", theirs, Link(ports.to(device), phases.to(channels[0])))]
    results += [(f"`{name}`", seconds[name] / FRAMES, job(0)) for name, job in methods.items()]
    rows = []
    for name, each, link in results:
        rate = spectral_efficiency(*channels, link, SNR_DB).mean()
        rows.append([name, f"{1e3 * each:.3f}", f"{theirs / each:.1f}", f"{rate:.2f}"])
    print_table("Link design, 1 thread", ["", "ms/frame", "Speed-up", "bit/s/Hz"], rows)
