"""The speed tables: python -m benchmarks.speed [device=cuda] [only=receivers,link]"""

import platform
import sys
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_info

from benchmarks.speed_commands import split_sweep, time_training
from benchmarks.speed_parts import compare_link_design, compare_second_stage
from benchmarks.speed_receivers import compare_receivers, compare_tracking, compare_turbo
from benchmarks.speed_scaling import scale_first_stage, scale_memory
from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.checks import one_of
from ntfas_torch.cli.console import plain_errors
from ntfas_torch.model.draws import choose_device

SECTIONS = {
    "receivers": compare_receivers,
    "tracking": compare_tracking,
    "turbo": compare_turbo,
    "stage2": compare_second_stage,
    "link": compare_link_design,
    "sweep": split_sweep,
    "training": time_training,
    "scaling": scale_first_stage,
    "memory": scale_memory,
}


def describe_machine(device: torch.device) -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t: ")
    kernels = {each["architecture"] for each in threadpool_info() if each.get("architecture")}
    gpu = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    versions = f"PyTorch {torch.__version__}, NumPy {np.__version__} ({', '.join(kernels)} BLAS)"
    return f"{processor}{gpu}, {platform.system()}, {versions}"


def main(arguments: list[str]) -> None:
    options = {"device": "cpu", "only": ",".join(SECTIONS)}
    for argument in arguments:
        name, _, value = argument.lstrip("-").partition("=")
        if name in ("h", "help"):
            print(f"{__doc__}\nSections: {', '.join(SECTIONS)}")
            return
        options[one_of("option", name, options)] = value
    device = choose_device(options["device"])
    sections = [SECTIONS[one_of("section", name, SECTIONS)] for name in options["only"].split(",")]
    keep_freed_memory()  # as the commands do, and for the baselines too
    print(describe_machine(device))
    for section in sections:
        section(device)


if __name__ == "__main__":
    with plain_errors():
        main(sys.argv[1:])
