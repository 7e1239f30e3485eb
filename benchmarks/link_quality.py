"""The figures of docs/benchmarks.md. Run it as `python -m benchmarks.link_quality`."""

import torch

from benchmarks.literal_link import alternating_phases
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import random_link, spectral_efficiency
from ntfas_torch.model.channels import Rayleigh
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System

SNR_DB = 10


def rates(system: System, frames: int, method: str, phase_bits: int | None = None) -> torch.Tensor:
    """The rate of each Rayleigh frame, designed on the true channels."""
    draws = Draws(seed=0, start=0, count=frames)
    channels = Rayleigh().draw(draws, system)
    if method == "random":
        link = random_link(draws, system, phase_bits)
    else:
        link = design_link(
            *channels, system.rf_chains, SNR_DB, method=method, phase_bits=phase_bits
        )
    return spectral_efficiency(*channels, link, SNR_DB)


def summary(values: torch.Tensor) -> str:
    """The mean, and half the width of its 95% confidence interval."""
    return f"{values.mean():.2f} ± {1.96 * values.std() / len(values) ** 0.5:.2f}"


def print_large_case(frames: int = 64) -> None:
    system = System(ports=256, rf_chains=8, ris_elements=256)
    random, ascent = (summary(rates(system, frames, method)) for method in ("random", "ascent"))
    print(f"N=256, M=8, Nr=256, {frames} frames: random {random}, ascent {ascent}")


def print_methods(frames: int = 500) -> None:
    print(f"N=8, M=4, {frames} frames\n| Nr | Phases | random | svd | ascent | ascent - svd |")
    for elements in (8, 32):
        system = System(ris_elements=elements)
        for bits in (None, 3, 2, 1):
            columns = [rates(system, frames, name, bits) for name in ("random", "svd", "ascent")]
            cells = " | ".join(map(summary, [*columns, columns[2] - columns[1]]))
            print(f"| {elements} | {f'{bits}-bit' if bits else 'any'} | {cells} |")


def print_convergence(frames: int = 100) -> None:
    system = System(ports=4, ris_elements=32)
    h, g = (each.numpy().astype(complex) for each in Rayleigh().draw(Draws(0, 0, frames), system))
    best = torch.tensor([alternating_phases(*pair, SNR_DB) for pair in zip(h, g, strict=True)])
    gap = best - rates(system, frames, "ascent")
    print(f"\nN=M=4, Nr=32, {frames} frames: 16 converged starts give {summary(best)},")
    print(f"and ascent {gap.mean():.3f} less")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"Mean rates in bit/s/Hz for K=4 at {SNR_DB} dB\n")
    print_large_case()
    print_methods()
    print_convergence()
