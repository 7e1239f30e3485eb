"""Complex arrays that were saved as two variables, such as H_real and H_imag."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ntfas_torch.io.containers.variable import Variable, join_parts

# The mark of an imaginary part, and that of its real part.
_MARKS = {"imaginary": "real", "imag": "real", "im": "re", "i": "r", "q": "i"}
_MARKED = (
    re.compile(rf"(?P<head>.+?)(?P<mark>[_.]?(?P<word>{'|'.join(_MARKS)}))(?P<tail>)", re.I),
    re.compile(r"(?P<head>(.*\.)?)(?P<mark>(?P<word>imag|im)[_.]?)(?P<tail>[^.]+)", re.I),
)
_SECOND_NAME = "_complex"


def joined_pairs(
    variables: Sequence[Variable], load: Callable[[Variable], np.ndarray]
) -> Iterator[Variable]:
    """One variable for each pair. It is called H, or H_complex if the file has an H."""
    names = {variable.name for variable in variables}
    reals = {variable.name: variable for variable in variables if variable.is_real}
    for imaginary in reals.values():
        for name, real_name in _partners(imaginary.name):
            real = reals.get(real_name)
            if real and real.shape == imaginary.shape:
                yield _joined(name + _SECOND_NAME * (name in names), real, imaginary, load)
                break


def wholes_of(variable: Variable, variables: Sequence[Variable]) -> list[Variable]:
    """The joined variables that a real one is a part of, or whose name it has taken."""
    second_name = variable.name + _SECOND_NAME
    return [
        whole
        for whole in variables
        if variable.is_real
        and whole.parts
        and (variable.name in whole.parts or whole.name == second_name)
    ]


def _partners(imaginary: str) -> Iterator[tuple[str, str]]:
    """The names that the whole and the real part would have."""
    for pattern in _MARKED:
        if match := pattern.fullmatch(imaginary):
            head, mark, word, tail = match.group("head", "mark", "word", "tail")
            real = _MARKS[word.lower()]
            for spelling in (real, real.capitalize(), real.upper()):
                yield head + tail, head + mark.replace(word, spelling) + tail
            if len(word) > 1:  # H beside H_imag
                yield head + tail, head + tail


def _joined(
    name: str, real: Variable, imaginary: Variable, load: Callable[[Variable], np.ndarray]
) -> Variable:
    return Variable(
        name,
        f"{real.name} + j {imaginary.name}",
        real.shape,
        lambda: join_parts(load(real), load(imaginary)),
        path=real.path,
        parts=(real.name, imaginary.name),
    )
