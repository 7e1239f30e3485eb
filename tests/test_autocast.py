"""A caller's autocast changes no simulated frame, reference or score."""

import torch

from ntfas_torch import Jakes, System, data_aided, evaluate, perfect_csi, score, simulate


def everything():
    effects = {"channel": Jakes(2), "doppler": 0.1, "hardware": {"cfo": 0.3, "adc_bits": 4}}
    frames = simulate(System(), 3, 5, modulation="64qam", **effects)
    genie = perfect_csi(frames)
    options = {"modulation": "64qam", "snr_db": 5, "frames": 4, "workers": 1}
    (row,) = evaluate(receivers=["perfect_csi"], **options).rows
    figures = torch.tensor([row["ber"], row["spectral_efficiency"]])
    errors = score(genie, frames).bit_errors
    return frames.received, genie.llr, data_aided(frames).cascade, errors, figures


def test_results_are_the_same_under_autocast():
    with torch.autocast("cpu"):
        inside = everything()
    torch.testing.assert_close(inside, everything(), rtol=0, atol=0)
