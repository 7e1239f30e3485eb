"""Decoding a file of recorded frames."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.coding.link import CodedLink
from ntfas_torch.decoding.hints import distance_to_points, suggest_models
from ntfas_torch.decoding.summary import summarise
from ntfas_torch.errors import InputError
from ntfas_torch.io.frames import Recording
from ntfas_torch.io.write import check_output, write_estimates
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.metrics.fit_report import check_fit
from ntfas_torch.metrics.scores import decode_words
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import choose_device, complex_dtype
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.options import values
from ntfas_torch.options.checkpoint_files import single_checkpoint
from ntfas_torch.options.codes import build_coding
from ntfas_torch.options.receiver_config import ReceiverConfig, unused_checkpoint, with_checkpoint
from ntfas_torch.options.recordings import read_recording
from ntfas_torch.receivers.calibration import load_calibration
from ntfas_torch.receivers.call import run_receiver
from ntfas_torch.receivers.facts import has_fixed_depth

_BATCH_ENTRIES = 2**22
_WRITTEN_AS = {
    **{name: name for name in ("llr", "ok", "converged", "iterations", "snr_db", "decoded")},
    "expected_nmse": "expected_nmse",
    "direct": "D_hat",
    "cfo": "cfo_hat",
    "bits": "information_bits",
}

log = logging.getLogger(__name__)


def decode(options: Mapping[str, Any]) -> None:
    """Read `input`, run the receiver, print what it found, and write `output`."""
    options = schema.checked(options, "decode")
    if options["input"] is None or options["output"] is None:
        raise InputError("Name both files: ntfas-decode input=frames.mat output=estimates.mat")
    entry, output = _entry(options), str(options["output"])
    device, typed = choose_device(options["device"]), options["modulation"]
    dtype = None if options["precision"] == "auto" else complex_dtype(options["precision"])
    constellation = None if typed is None else Constellation(values.modulation(typed))
    recording, schedule = read_recording(options["input"], options)
    log.info(recording.reading)
    for warning in recording.warnings:
        log.warning(warning)
    if options.get("calibration") is not None:
        schedule = load_calibration(options["calibration"], schedule)
    system, coding = schedule.system(), None
    if options.get("code", "none") not in ("none", None):
        if constellation is None:
            raise InputError("A code needs the modulation too, as in modulation=16psk.")
        coding = build_coding(options["code"], options["code_rate"], system, constellation)
    receiver = entry.build(
        device, schedule=schedule, system=system, modulation=constellation, coding=coding
    )
    if constellation is not None:
        _check_reference(recording.reference, constellation)
    check_output(output)

    points = len(constellation.points) if constellation else 0
    size = max(
        1, _BATCH_ENTRIES // max(system.largest_array, points * system.users * system.symbols)
    )
    parts = []
    for start in range(0, len(recording.received), size):
        received, reference = (
            torch.from_numpy(np.array(array[start : start + size])).to(device, dtype)
            for array in (recording.received, recording.reference)
        )
        parts.append(
            _decode_batch(
                entry.name, receiver, received, reference, schedule, constellation, coding
            )
        )
    results = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    if not results["ok"].any():
        cause = "Y is zero or not finite"
        if not (np.isfinite(recording.reference) & (recording.reference != 0)).all():
            cause = "x1 is zero or not finite. It holds complex symbols, not their indices"
        raise InputError(f"No frame of {options['input']} could be decoded: {cause}.")
    summarise(results, recording, system, constellation, has_fixed_depth(receiver))
    suggest_models(results, recording.reference, schedule, constellation, output, entry.name)
    _write(output, recording, results, constellation)


def _entry(options: Mapping[str, Any]) -> ReceiverConfig:
    catalog, checkpoint = options["catalog"], options["checkpoint"]
    if checkpoint is not None and (file := single_checkpoint(checkpoint)) != checkpoint:
        readers = [name for name in catalog if catalog[name].get("checkpoint") == checkpoint]
        catalog = catalog | {name: catalog[name] | {"checkpoint": file} for name in readers}
        checkpoint = file
    name = one_of("receiver", options["receiver"], catalog)
    entry = with_checkpoint({name: ReceiverConfig.parse(name, catalog[name])}, checkpoint)[name]
    if getattr(entry.target, "simulated_only", False):
        raise InputError(
            f"{name} needs the truth or another protocol, and runs only in ntfas-evaluate. Choose "
            "a receiver such as fast, refined or tracking."
        )
    if checkpoint not in (None, entry.checkpoint):
        raise unused_checkpoint(checkpoint, "receiver")
    return entry


def _check_reference(reference: np.ndarray, constellation: Constellation) -> None:
    if distance_to_points(reference, constellation) > 0.02:
        log.warning(
            f"x1 does not lie on the points of {constellation.name}, which have unit mean energy. "
            "If the data symbols share its scale or rotation, the bits will be wrong: give your "
            "own points as modulation=[...], and scale x1 to unit mean symbol energy."
        )


@torch.no_grad()
def _decode_batch(
    name: str,
    receiver: Any,
    received: Tensor,
    reference: Tensor,
    schedule: Schedule,
    constellation: Constellation | None,
    coding: CodedLink | None,
) -> dict[str, Tensor]:
    result = run_receiver(name, receiver, received, reference, schedule.system())
    if coding is not None and constellation is not None:
        bits, decoded = decode_words(result, received, coding, constellation, schedule.references)
        result = replace(result, bits=bits.to(torch.uint8), decoded=decoded)
    fields = {**vars(result), **check_fit(result, received, schedule)._asdict()}
    return {key: value.cpu() for key, value in fields.items() if value is not None}


def _write(
    path: str, recording: Recording, results: dict[str, Tensor], constellation: Constellation | None
) -> None:
    symbols, ris_to_bs, user_to_ris = (results[k] for k in ("symbols", "ris_to_bs", "user_to_ris"))
    cascade = khatri_rao(user_to_ris.mT, ris_to_bs)
    bits = None
    if constellation is not None:
        bits = constellation.bits(constellation.decide(symbols)).to(torch.uint8).numpy()
    x, h, g, c = (array.numpy(force=True) for array in (symbols, ris_to_bs, user_to_ris, cascade))
    others = {
        name: results[key].numpy(force=True) for key, name in _WRITTEN_AS.items() if key in results
    }
    write_estimates(path, recording, x, h, g, c, bits=bits, **others)
    log.info(f"Wrote {path}")
