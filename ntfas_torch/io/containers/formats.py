"""Recognising a file's format by its first bytes, since its suffix may be wrong."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers import mat5, mat73, npz, torch_save
from ntfas_torch.io.containers.variable import Variable

_RESAVE = "Save it again with save('-v7', 'file.mat')."
_UNSUPPORTED = {
    (b"# Created by Octave", b"# name:"): f"is in Octave's default text format. {_RESAVE}",
    (b"Octave-1-",): f"is in Octave's own binary format. {_RESAVE}",
    (b"\x89HDF",): (
        "is HDF5 but not a MAT file, as from Octave's save -hdf5 or from h5py. Save it again "
        "with save('-v7', 'file.mat') in Octave, or with numpy.savez in Python."
    ),
    (b"\x1f\x8b",): f"is compressed with gzip, as by Octave's save -zip. {_RESAVE}",
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): (
        "is a pickle, as from pickle.dump or from torch.save before PyTorch 1.6. Loading it could "
        "run code. Save the arrays again with numpy.savez or torch.save."
    ),
    (b"version https://git-lfs",): "is only a Git LFS pointer. Fetch the data with git lfs pull.",
}


def list_variables(
    stream: BinaryIO, path: Path, cleanup: ExitStack
) -> tuple[str, Iterator[Variable]]:
    """The name of the file's format, and its variables, none of them loaded."""
    header = stream.read(mat5.HEADER_BYTES)
    if header.startswith(b"PK"):
        if torch_save.is_one(stream):
            return "torch.save", torch_save.list_variables(stream, path)
        return "NumPy archive", npz.list_variables(stream)
    if header.startswith(b"\x93NUMPY"):
        return "NumPy array", npz.list_single(stream, path.stem)
    for signatures, complaint in _UNSUPPORTED.items():
        if header.startswith(signatures):
            raise InputError(f"{path} {complaint}")
    version = header[mat5.HEADER_BYTES - 4 :]
    if version in (b"\0\1IM", b"\1\0MI"):
        return "MAT v5 to v7", mat5.list_variables(stream)
    if version in (b"\0\2IM", b"\2\0MI"):
        return "MAT v7.3", mat73.list_variables(path, cleanup)
    what = "neither from NumPy or torch.save, nor a MAT file of v5 to v7.3" if header else "empty"
    raise InputError(
        f"{path} is {what}. Save the arrays with numpy.savez, or with save('-v7', 'file.mat') in "
        "MATLAB or Octave."
    )
