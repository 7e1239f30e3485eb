"""`try:` lines for a file: each is printed only after the file has been read with it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.io.arrays import Arrays
from ntfas_torch.io.guessing.search import Guess
from ntfas_torch.io.layout import FRAMES, PARTS, FrameAxis, Layout, Order, own_axes
from ntfas_torch.io.reader import ArrayFile, ChoiceError

Options = Mapping[str, Any]  # by their full names on the command line
Content = TypeVar("Content")

_MOST_OFFERED = 4
_MOST_TRIED = 16
_MOST_MENDS = 4  # in one line: names, then axes, then how the ports are counted, ...
_MARGIN = 5  # the points by which an offer may be less likely than the first


@dataclass(frozen=True)
class Reader(Generic[Content]):
    """Reads a file under the user's options, or says under which others it can be read.

    Attributes:
        read: from a file and options to its content and the arrays behind that.
        mends: for the file, options and error of a failed read, the options worth trying.
        describe: the sizes in a line's note, such as "K=4, N=8, Nr=6".
        complete: the options that a run needs beside those for reading. It raises if none do.
    """

    file: ArrayFile
    options: Options
    read: Callable[[ArrayFile, Options], tuple[Content, Arrays]]
    mends: Callable[[ArrayFile, Options, ChoiceError], Iterable[Options]]
    describe: Callable[[Content, Arrays], str]
    complete: Callable[[Content], Options] = lambda _: {}

    def result(self) -> tuple[Content, Arrays]:
        try:
            return self.read(self.file, self.options)
        except ChoiceError as error:
            mends = self.mends(self.file.renamed({}), self.options, error)
            raise type(error)(self.offer(str(error), mends)) from None

    def offer(self, message: str, choices: Iterable[Options]) -> str:
        """The message, and a line for each distinct reading that `choices` lead to."""
        lines: dict[str, Suggestion] = {}
        for options, content, arrays in self._follow({}, choices, _MOST_MENDS):
            note = self.describe(content, arrays)
            layouts = arrays.reading.layouts.items()
            key = note + str([(arrays.variables[x].name, one.long_axes) for x, one in layouts])
            key += str([value for name, value in options.items() if not name.endswith("axes")])
            if key in lines:
                continue
            try:
                lines[key] = Suggestion({**options, **self.complete(content)}, note)
            except InputError:
                typed = str(Suggestion(options)).removeprefix("try: ")
                message += f"\n{typed} reads it as {note}, for which no working system was found."
            if len(lines) == _MOST_OFFERED:
                break
        return with_suggestions(message, lines.values())

    def _follow(
        self, so_far: Options, choices: Iterable[Options], depth: int
    ) -> Iterator[tuple[Options, Content, Arrays]]:
        """Read with each choice, and where that asks for a further one, with those too."""
        marker = f"{self.file.prefix}names."
        for choice in islice(choices, _MOST_TRIED if depth == _MOST_MENDS else _MOST_OFFERED):
            added = {**so_far, **choice}
            names = {k.removeprefix(marker): v for k, v in added.items() if k.startswith(marker)}
            options = {**self.options, **added}
            try:
                yield added, *self.read(self.file.renamed(names), options)
            except ChoiceError as error:
                if depth > 1 and added != so_far:
                    yield from self._follow(added, error.choices, depth - 1)
            except InputError:
                continue


def likeliest(guesses: Iterable[Guess], most_points: float | None = None) -> Iterator[Guess]:
    """The first guess of each kind, while they are nearly as likely as the very first."""
    seen = set()
    for guess in guesses:
        most_points = guess.points + _MARGIN if most_points is None else most_points
        if guess.points > most_points:
            return
        # Guesses that differ in which axis of frames is which, or in a square matrix, are alike.
        kind = (
            tuple(variable.name for variable in guess.variables.values()),
            tuple(PARTS in layout.order for layout in guess.layouts.values()),
            tuple(guess.sizes[axis] for axis in sorted(own_axes(tuple(guess.sizes)))),
        )
        if kind not in seen:
            seen.add(kind)
            yield guess


def names_of(guess: Guess, file: ArrayFile) -> dict[str, str]:
    """The `names` options of a guess, but for those that need no saying."""
    names = {}
    for letter, variable in guess.variables.items():
        try:
            is_found = file.find(letter) is variable
        except ChoiceError:
            is_found = False
        if not is_found:
            names[f"{file.prefix}names.{letter}"] = variable.name
    return names


def obeys(layout: Layout, order: Order | None, frame_axis: FrameAxis | None) -> bool:
    """Whether a layout is in keeping with what the user said of the axes."""
    if frame_axis and FRAMES in layout.long_axes and layout.frame_axis != frame_axis:
        return False
    if frame_axis == "last" and PARTS in layout.order and FRAMES not in layout.long_axes:
        return False  # the last axis was said to be of frames
    if order is None:
        return True
    is_complete = len(order) >= len(layout.long_axes)
    spoken = iter(order)
    return all(
        axis in spoken for axis in (layout.long_axes if is_complete else own_axes(layout.long_axes))
    )
