"""Arrays with known content, and writers that save them as NumPy and MATLAB do."""

import struct
from functools import partial

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch


def draw(*shape):
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *shape))
    return real + 1j * imaginary


def frame_arrays(frames=(), **sizes):
    """A clean file's arrays. By default no two sizes are equal, so that a wrong axis shows."""
    sizes = {"K": 3, "N": 6, "M": 4, "Nr": 7, "I": 5, "P": 9, "T": 11, "R": 1} | sizes

    def shape(axes):
        return [sizes[axis] for axis in axes.split()]

    return {
        "Y": draw(*frames, *shape("I P M T")),
        "Theta": draw(*shape("P Nr")),
        "C": draw(*shape("I K")),
        "ports": np.arange(sizes["I"] * sizes["M"]).reshape(shape("I M")) % sizes["N"],
        "x1": draw(*frames, *shape("K R")),
        "H": draw(*frames, *shape("N Nr")),
        "G": draw(*frames, *shape("Nr K")),
        "X": draw(*frames, *shape("K T")),
    }


def without(arrays, *names):
    return {name: value for name, value in arrays.items() if name not in names}


def with_matrices(arrays, axes=(0, 1, 2), dtype=float):
    """The same arrays with S in place of ports. `axes` reorders (I, M, N)."""
    matrices = np.eye(arrays["H"].shape[-2], dtype=dtype)[arrays["ports"]]
    return without(arrays, "ports") | {"S": matrices.transpose(axes)}


def assert_holds(recording, clean):
    """The recording has exactly the values of the clean arrays, in the documented shapes."""
    frames = len(clean["Y"]) if clean["Y"].ndim == 5 else 1
    fields = {"Y": "received", "x1": "reference", "H": "ris_to_bs", "G": "user_to_ris"}
    for letter, field in (fields | {"X": "symbols"}).items():
        if letter in clean:
            shape = (frames, *clean[letter].shape[-4 if letter == "Y" else -2 :])
            assert getattr(recording, field).shape == shape
            assert (getattr(recording, field) == clean[letter]).all()
        else:
            assert getattr(recording, field) is None
    assert_schedule(recording, clean)


def assert_schedule(schedule, clean):
    assert np.array_equal(schedule.selection, clean["ports"])
    assert schedule.selection.dtype == np.int64
    assert np.array_equal(schedule.phases, clean["Theta"])
    assert np.array_equal(schedule.codes, clean["C"])


def save_npz(path, arrays, save=np.savez):
    with path.open("wb") as stream:
        save(stream, **arrays)


def save_torch(path, arrays):
    def tensors(value):
        if isinstance(value, dict):
            return {name: tensors(each) for name, each in value.items()}
        return torch.as_tensor(np.array(value))

    with path.open("wb") as stream:
        torch.save(tensors(arrays), stream)


def parts(values):
    return np.stack([values.real, values.imag], -1)


def cells(matrices):
    row = np.empty((1, len(matrices)), object)
    for index, matrix in enumerate(matrices):
        row[0, index] = matrix
    return row


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        _fill_group(file, arrays)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _fill_group(group, arrays):
    for name, value in arrays.items():
        if isinstance(value, dict):
            node, matlab_class = group.create_group(name), "struct"
            _fill_group(node, value)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([list(map(ord, value))], "u2").T)
            matlab_class = "char"
        elif isinstance(value, np.ndarray) and value.dtype.hasobject:
            contents = group.file.require_group("#refs#")
            _fill_group(contents, {f"{name}{n}": cell for n, cell in enumerate(value.flat)})
            references = [[contents[f"{name}{n}"].ref] for n in range(value.size)]
            node, matlab_class = (
                group.create_dataset(name, data=references, dtype=h5py.ref_dtype),
                "cell",
            )
        elif scipy.sparse.issparse(value):
            node, matlab_class = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node.update(data=_as_records(value.data), ir=value.indices, jc=value.indptr)
        else:
            value = np.atleast_2d(value)
            while value.ndim > 2 and value.shape[-1] == 1:
                value = value[..., 0]
            kind = value.real.dtype.name
            known = {"float64": "double", "float32": "single", "bool": "logical"}
            data = _as_records(value.astype("u1") if kind == "bool" else value).T
            node = group.create_dataset(name, data=data, compression="gzip")
            matlab_class = known.get(kind, kind)
        node.attrs["MATLAB_class"] = np.bytes_(matlab_class)


def _as_records(value):
    if not np.iscomplexobj(value):
        return value
    return np.rec.fromarrays([value.real, value.imag], names="real,imag")


def mat5_file(*matrices, order="<"):
    """The bytes of a level-5 file, for the forms that SciPy does not write."""
    return b"MATLAB 5.0".ljust(124) + struct.pack(f"{order}2H", 0x100, 0x4D49) + b"".join(matrices)


def mat5_element(element_type, data, order="<"):
    return struct.pack(f"{order}2I", element_type, len(data)) + data + bytes(-len(data) % 8)


def mat5_matrix(name, shape, *parts, flags=6, order="<"):
    header = [
        (6, struct.pack(f"{order}2I", flags, 0)),
        *([(5, struct.pack(f"{order}{len(shape)}i", *shape))] if shape else []),
        (1, name.encode()),
    ]
    content = b"".join(mat5_element(*element, order) for element in [*header, *parts])
    return mat5_element(14, content, order)


FORMATS = {
    "npz": save_npz,
    "npz-compressed": partial(save_npz, save=np.savez_compressed),
    "v6": partial(scipy.io.savemat, appendmat=False),
    "v7": partial(scipy.io.savemat, appendmat=False, do_compression=True),
    "v7.3": save_v73,
}
WRITERS = FORMATS | {"torch": save_torch}
MAT_FORMATS = ["v6", "v7", "v7.3"]
