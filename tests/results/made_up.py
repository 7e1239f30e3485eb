"""Stored runs whose scores are given, and not simulated."""

import numpy as np

from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.store import ScoreFile

SETTINGS = {
    **{"system.users": 4, "system.blocks": 5, "system.slots": 10, "system.symbols": 100},
    **{"seed": 0, "device": "cpu", "channel": "rayleigh"},
}
CODED = {"words_per_frame": 4, "information_bits_per_frame": 792}


def records(**receivers):
    """Scores as a run stores them, from a dict of fields for each receiver."""
    fields = {name: {"failed": False, "seconds": 1e-3, **own} for name, own in receivers.items()}
    for own in fields.values():
        own |= {"symbol_errors": own["bit_errors"]} if "bit_errors" in own else {}
    frames = max(np.shape(values)[:1] for own in fields.values() for values in own.values())
    layout = [
        (name, [(key, np.asarray(x).dtype, np.shape(x)[1:]) for key, x in own.items()])
        for name, own in fields.items()
    ]
    scores = np.empty(frames, layout)
    for name, own in fields.items():
        for key, values in own.items():
            scores[name][key] = values
    return scores


def case(points, settings=(), **entries):
    """`points` gives the scores at each SNR."""
    first = next(iter(points.values()))
    return points, {
        "swept": {},
        "settings": SETTINGS | dict(settings),
        "digests": {},
        "labels": {name: name for name in first.dtype.names},
        "fixed_depth": [],
        "snr_db": list(points),
        "frames": [0, len(first)],
        "symbols_per_frame": 396,
        "bits_per_frame": 1584,
        **entries,
    }


def store(folder, *cases, against=("snr_db",), **config):
    frames = cases[0][1]["frames"][1]
    record = {
        "command": "evaluate",
        "config": {"frames": frames, "shard": 0, "shards": 1, "target_errors": None, **config},
        "plot_against": list(against),
        "cases": [entry for _, entry in cases],
        "identity": {"snr_db": cases[0][1]["snr_db"]},
    }
    with claim_folder(folder, record, ()):
        for index, (points, _) in enumerate(cases):
            for point, scores in enumerate(points.values()):
                ScoreFile(folder, index, point).append(scores)
    return folder


def levels(**nmse_db):
    """Four frames, in which each receiver has just this NMSE."""
    return records(**{name: {"nmse": np.full(4, 10 ** (db / 10))} for name, db in nmse_db.items()})
