import numpy as np
import pytest
import torch

from ntfas_torch import Constellation
from ntfas_torch.model.constellation import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_unit_energy_and_gray_neighbours(name):
    points = Constellation(name).points
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distances = abs(points[:, None] - points) + 9 * np.eye(len(points))
    for label, neighbour in np.argwhere(distances < distances.min() * 1.001):
        assert int(label ^ neighbour).bit_count() == 1


def test_psk_labels_and_bit_order():
    constellation = Constellation("8psk")
    for q in range(8):
        assert constellation.points[q ^ (q >> 1)] == pytest.approx(np.exp(2j * np.pi * q / 8))
    assert constellation.bits(torch.tensor(6)).tolist() == [1, 1, 0]


@pytest.mark.parametrize("name", NAMES)
def test_decisions_are_nearest_points(name):
    constellation = Constellation(name)
    symbols = np.random.default_rng(0).standard_normal((3, 200, 2)) @ [1, 1j]
    nearest = abs(symbols[..., None] - constellation.points).argmin(-1)
    np.testing.assert_array_equal(constellation.decide(torch.tensor(symbols)), nearest)


@pytest.mark.parametrize("text", ["16-PSK", "16 psk", "PSK16", "16_Psk"])
def test_names_as_people_write_them(text):
    assert Constellation(text).name == "16psk"


@pytest.mark.parametrize(
    ("modulation", "cause"),
    [("32qam", "Choose from"), ([1, -1, 1j], "2, 4, 8"), ([3, -3], "by 3"), ([1, 1], "different")],
)
def test_refusals(modulation, cause):
    with pytest.raises(ValueError, match=cause):
        Constellation(modulation)


@pytest.mark.parametrize("name", ["32psk", "1024psk", "256qam", "QAM-1024"])
def test_large_constellations_are_gray_labelled_at_unit_energy(name):
    constellation = Constellation(name)
    points, labels = constellation.points, torch.arange(len(constellation.points))
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert constellation.decide(constellation.modulate(labels)).equal(labels)
    distance = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    first, second = np.nonzero(distance < 1.001 * distance.min())
    bits = constellation.bit_table
    assert ((bits[first] != bits[second]).sum(1) == 1).all()
    assert len(constellation.rotated_labels) == (4 if "qam" in name.lower() else len(points))
    assert bits.dtype == constellation.rotated_labels.dtype == np.int64
