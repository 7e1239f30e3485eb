"""`ntfas-check`: test an installation, and a device against the CPU."""

import argparse
import platform
import sys
import time
import traceback
from collections.abc import Iterable, Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING

from ntfas_torch import __version__
from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.checks import one_of
from ntfas_torch.cli.console import plain_errors

if TYPE_CHECKING:
    import torch

    from ntfas_torch.selftest.finding import Probe

_LIBRARIES = ("numpy", "scipy", "h5py", "lightning", "hydra-core", "matplotlib", "sionna-no-rt")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="ntfas-check",
        description="Test this installation against theory, and a device against the CPU. The "
        "report can be pasted into an issue. The exit status is 1 if a check fails.",
    )
    parser.add_argument(
        "option", nargs="?", default="device=auto", metavar="device=NAME", help="cpu, cuda, cuda:N"
    )
    name, _, value = parser.parse_args().option.partition("=")
    with plain_errors():
        one_of("option", name, ["device"])
        # Imported here, so that --help is quick.
        from ntfas_torch.model.draws import choose_device
        from ntfas_torch.selftest.suite import all_probes

        device, began = choose_device(value), time.monotonic()
        keep_freed_memory()
        print(*_installation(device), "", sep="\n")
        failed = report(all_probes(device))
    seconds = f"{time.monotonic() - began:.0f} s"
    if not failed:
        print(f"\nNo check failed on {device} ({seconds}).")
        return
    advice = (
        "Install the package again" if device.type == "cpu" else "Use device=cpu for your curves"
    )
    print(f"\nFAILED on {device} ({seconds}): {', '.join(failed)}.")
    print(f"{advice}, and paste this report into an issue.")
    sys.exit(1)


def report(probes: Iterable[tuple[str, "Probe"]]) -> list[str]:
    """Run each probe, print its findings, and give the names of those that failed."""
    failed = []
    for name, probe in probes:
        try:
            findings = list(probe())
            passed = all(each.passed for each in findings)
            lines = [str(each) for each in findings]
        except Exception as error:  # whatever it is, it belongs in the report
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"
            passed, lines = False, cause.splitlines()[:3]
        verdict = "FAIL" if not passed else "ok" if lines else "skip"
        text = f"\n{'':26}".join(lines or ["it needs the extra ldpc"])
        print(f"{verdict:5}{name:21}{text}".encode("ascii", "replace").decode(), flush=True)
        failed += [] if passed else [name]
    return failed


def _installation(device: "torch.device") -> Iterator[str]:
    import torch

    from ntfas_torch.experiments.cores import usable_cores

    system = f"{platform.system()} {platform.release()} {platform.machine()}"
    yield f"ntfas-torch {__version__}, Python {platform.python_version()}, {system}"
    yield ", ".join([f"torch {torch.__version__}", *map(_versioned, _LIBRARIES)])
    yield f"CPU: {torch.backends.cpu.get_cpu_capability()}, {usable_cores()} usable cores"
    if device.type == "cuda":
        gib = torch.cuda.get_device_properties(device).total_memory / 2**30
        yield f"GPU: {torch.cuda.get_device_name(device)}, {gib:.0f} GiB, CUDA {torch.version.cuda}"
    elif not torch.cuda.is_available():
        built = "finds none" if torch.version.cuda else "was built without CUDA"
        yield f"GPU: this PyTorch {built}"


def _versioned(library: str) -> str:
    try:
        return f"{library} {version(library)}"
    except PackageNotFoundError:
        return f"no {library}"


if __name__ == "__main__":
    main()
