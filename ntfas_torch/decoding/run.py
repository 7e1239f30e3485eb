"""Decoding a file of recorded frames."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.analysis.diagnosis import fit_statistics
from ntfas_torch.checks import one_of
from ntfas_torch.decoding.summary import summarise
from ntfas_torch.errors import InputError
from ntfas_torch.io.frames import Recording, read_frames
from ntfas_torch.io.write import check_output, write_estimates
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.covariance import jakes_covariance
from ntfas_torch.model.draws import choose_device, complex_dtype
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.options import values
from ntfas_torch.options.channel_files import covariance_from_file
from ntfas_torch.options.targets import DISPLAY_KEYS, build
from ntfas_torch.receivers.call import call_receiver, has_fixed_depth

_BATCH_ENTRIES = 2**22
_SIMULATED_ONLY = (
    "ntfas_torch.experiments.contenders.",
    "ntfas_torch.options.catalog.trilinear",
)

log = logging.getLogger(__name__)


def decode(options: Mapping[str, Any]) -> None:
    """Read `input`, run the receiver, print what it found, and write `output`."""
    if options["input"] is None or options["output"] is None:
        raise InputError("Name both files: ntfas-decode input=frames.mat output=estimates.mat")
    entry = _entry(options)
    device, typed = choose_device(options["device"]), options["modulation"]
    dtype = None if options["precision"] == "auto" else complex_dtype(options["precision"])
    constellation = None if typed is None else Constellation(values.modulation(typed))
    recording = read_frames(
        str(options["input"]),
        names=values.given_names(options["names"]),
        axes=options["axes"],
        port_base=options["port_base"],
        num_ports=options["ports"],
    )
    log.info(recording.reading)
    schedule = _schedule(recording, options)
    system = schedule.system(recording.received.shape[-1], recording.reference.shape[-1])
    name = options["receiver"]
    receiver = build(
        f"catalog.{name}", entry, schedule=schedule, system=system, modulation=constellation
    )
    if isinstance(receiver, torch.nn.Module):
        receiver = receiver.to(device).eval()
    if constellation is not None:
        _check_reference(recording.reference, constellation)
    check_output(str(options["output"]))

    size = max(1, _BATCH_ENTRIES // system.largest_array)
    parts = []
    for start in range(0, len(recording.received), size):
        received, reference = (
            torch.from_numpy(np.array(array[start : start + size])).to(device, dtype)
            for array in (recording.received, recording.reference)
        )
        with torch.no_grad():
            parts.append(_decode_batch(name, receiver, received, reference, schedule, system))
    results = {key: torch.cat([part[key].cpu() for part in parts]) for key in parts[0]}
    if not results["ok"].any():
        cause = "Y is zero or not finite"
        if not (np.isfinite(recording.reference) & (recording.reference != 0)).all():
            cause = "x1 is zero or not finite. It holds complex symbols, not their indices"
        raise InputError(f"No frame of {options['input']} could be decoded: {cause}.")
    summarise(results, recording, system, constellation, has_fixed_depth(receiver))
    _write(str(options["output"]), recording, results, constellation)


def _entry(options: Mapping[str, Any]) -> dict[str, Any]:
    usable = {
        name: entry
        for name, entry in options["catalog"].items()
        if not str(entry.get("_target_")).startswith(_SIMULATED_ONLY)
    }
    name = options["receiver"]
    if isinstance(name, str) and name in options["catalog"] and name not in usable:
        raise InputError(
            f"{name} needs the truth or another protocol, and runs only in ntfas-evaluate. Choose "
            f"from: {', '.join(usable)}."
        )
    entry = usable[one_of("receiver", name, usable)]
    if options["checkpoint"] not in (None, entry.get("checkpoint")):
        raise InputError(f"checkpoint is given, but {name} does not use it. Add receiver=unrolled.")
    return {key: value for key, value in entry.items() if key not in DISPLAY_KEYS}


def _schedule(recording: Recording, options: Mapping[str, Any]) -> Schedule:
    covariance = None
    if options["covariance"]["path"] is not None:
        covariance = covariance_from_file(options["covariance"], Channel())
    elif options["aperture"] is not None:
        covariance = jakes_covariance(recording.num_ports, options["aperture"], options["grid"])
    elif (sounded := len(np.unique(recording.selection))) < recording.num_ports:
        raise InputError(
            f"Only {sounded} of the {recording.num_ports} ports are sounded, and the others are "
            "never sounded. To infer them, give aperture=WAVELENGTHS or covariance.path=FILE."
        )
    arrays = recording.selection, recording.phases, recording.codes, recording.num_ports
    return Schedule(*arrays, port_covariance=covariance)


def _check_reference(reference: np.ndarray, constellation: Constellation) -> None:
    known = np.unique(reference[np.isfinite(reference)])[:10_000]
    distances = np.abs(known[:, None] - constellation.points).min(1)
    if len(known) and np.median(distances) > 0.02:
        log.warning(
            f"x1 does not lie on the points of {constellation.name}, which have unit mean energy. "
            "If the data symbols share its scale or rotation, the bits will be wrong: give your "
            "own points as modulation=[...], and scale x1 to unit mean symbol energy."
        )


def _decode_batch(
    name: str,
    receiver: Any,
    received: Tensor,
    reference: Tensor,
    schedule: Schedule,
    system: System,
) -> dict[str, Tensor]:
    result = call_receiver(name, receiver, received, reference, system)
    mixing = schedule.mixing(result.ris_to_bs, result.user_to_ris)
    fit = fit_statistics(received.flatten(1, 3), mixing, result.symbols, schedule)
    fields = {**result._asdict(), **fit._asdict()}
    return {key: value for key, value in fields.items() if value is not None}


def _write(
    path: str, recording: Recording, results: dict[str, Tensor], constellation: Constellation | None
) -> None:
    symbols, ris_to_bs, user_to_ris = (results[k] for k in ("symbols", "ris_to_bs", "user_to_ris"))
    cascade = khatri_rao(user_to_ris.mT, ris_to_bs)
    bits = None
    if constellation is not None:
        bits = constellation.bits(constellation.decide(symbols)).to(torch.uint8).numpy()
    extras = ("llr", "ok", "converged", "iterations", "snr_db")
    x, h, g, c = (array.numpy(force=True) for array in (symbols, ris_to_bs, user_to_ris, cascade))
    others = {key: results[key].numpy(force=True) for key in extras if key in results}
    write_estimates(path, recording, x, h, g, c, bits=bits, **others)
    log.info(f"Wrote {path}")
