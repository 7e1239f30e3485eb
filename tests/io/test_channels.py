import numpy as np
import pytest

from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels, read_covariance
from tests.io.samples import draw
from tests.outside import shared_file

H, G = 1e-4 * draw(5, 6, 7), 1e-9 * draw(5, 7, 3)  # in physical units


def last(array):
    return np.moveaxis(array, 0, -1)


def test_factory_sample():
    path = shared_file("factory60.npz")
    channels = read_channels(path)
    with np.load(path) as stored:
        assert np.array_equal(channels.ris_to_bs, stored["H"])
        assert np.array_equal(channels.user_to_ris, stored["G"])


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ((H, G), (H, G)),
        ((last(H), last(G)), (H, G)),
        ((H, last(G)), (H, G)),
        ((H.T, G.T), (H, G)),
        ((H[0], G[0]), (H[:1], G[:1])),
        ((H[0].T, G[0]), (H[:1], G[:1])),
        ((H[0], G[0].T), (H[:1], G[:1])),
        ((H[0], last(G)), (H[[0] * 5], G)),
        ((H, G[:1]), (H, G[[0] * 5])),
        ((H, G[:, :, 0]), (H, G[:, :, :1])),
    ],
)
def test_layouts(save, stored, expected):
    channels = read_channels(save(dict(zip("HG", stored, strict=True)), "v7"))
    assert np.array_equal(channels.ris_to_bs, expected[0])
    assert np.array_equal(channels.user_to_ris, expected[1])


@pytest.mark.parametrize(
    ("axes", "shape"), [("first", (4, 4, 9)), ("last", (9, 4, 4)), ("KNrF", (9, 4, 4))]
)
def test_realisations_at_either_end_need_the_option(save, axes, shape):
    path = save({"H": draw(6, 4), "G": draw(4, 4, 9)})
    with pytest.raises(InputError, match=r"(?s)(?=.*axes=NNr\+FNrK )(?=.*axes=NNr\+NrKF )"):
        read_channels(path)
    assert read_channels(path, axes=axes).user_to_ris.shape == shape


def test_unequal_numbers_of_realisations(save):
    with pytest.raises(InputError, match="do not fit"):
        read_channels(save({"H": H[:4], "G": G}))


def test_mapped_name(save):
    path = save({"Hmat": H, "G": G})
    with pytest.raises(InputError, match=r"Hmat \(5, 6, 7\).*channel\.names\.H="):
        read_channels(path)
    assert np.array_equal(read_channels(path, names={"H": "Hmat"}).ris_to_bs, H)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN or Inf"), (0, "all zero")])
def test_bad_realisations_are_refused_by_index(save, value, message):
    damaged = G.copy()
    damaged[[1, 3]] = value
    with pytest.raises(InputError, match=f"G in .*{message} in 2 of 5 realisations: 1, 3 "):
        read_channels(save({"H": H, "G": damaged}))


def test_covariance(save):
    covariance = H[0] @ H[0].conj().T
    read = read_covariance(save({"Sigma": covariance}, "v7.3"), name="Sigma")
    np.testing.assert_allclose(read, covariance, rtol=1e-12)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (H[0], r"\(N, N\)"),
        (H[0, :, :6], "not Hermitian"),
        (np.diag([1, -1]), "negative eigenvalue"),
        (np.full((2, 2), np.inf), "NaN or Inf"),
    ],
)
def test_bad_covariance(save, matrix, message):
    with pytest.raises(InputError, match=message):
        read_covariance(save({"R": matrix}))
