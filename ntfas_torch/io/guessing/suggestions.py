"""`try:` lines for a file: each is printed only after the file has been read with it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any, Generic, TypeVar

from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.io.arrays import Arrays
from ntfas_torch.io.axes_option import parse_axes
from ntfas_torch.io.guessing.ranking import DECISIVE
from ntfas_torch.io.guessing.search import Guess
from ntfas_torch.io.layout import FRAMES, PARTS, FrameAxis, Layout, Order, Role, own_axes
from ntfas_torch.io.reader import ArrayFile, ChoiceError

Options = Mapping[str, Any]  # by their full names on the command line
Content = TypeVar("Content")

_MOST_OFFERED, _MOST_TRIED = 4, 16
_MOST_FIXES = 4  # in one line: names, then axes, then how the ports are counted, ...


class Choice(dict[str, Any]):
    """The options that lead to a guess, with that guess's points."""

    def __init__(self, options: Options, points: float) -> None:
        super().__init__(options)
        self.points = points


@dataclass(frozen=True)
class Reader(Generic[Content]):
    """Reads a file under the user's options, or says under which others it can be read.

    Attributes:
        read: from a file and options to its content and the arrays behind that.
        fixes: for the file, options and error of a failed read, the options worth trying.
        describe: the sizes in a line's note, such as "K=4, N=8, Nr=6".
        complete: the options that a run needs beside those for reading. It raises if none do.
    """

    file: ArrayFile
    options: Options
    read: Callable[[ArrayFile, Options], tuple[Content, Arrays]]
    fixes: Callable[[ArrayFile, Options, ChoiceError], Iterable[Options]]
    describe: Callable[[Content, Arrays], str]
    complete: Callable[[Content], Options] = lambda _: {}

    def result(self) -> tuple[Content, Arrays]:
        try:
            return self.read(self.file, self.options)
        except ChoiceError as error:
            fixes = self.fixes(self.file.renamed({}), self.options, error)
            raise type(error)(self.offer(str(error), fixes)) from None

    def offer(self, message: str, choices: Iterable[Options]) -> str:
        """The message, and a line for each distinct reading that `choices` lead to."""
        lines: list[Suggestion] = []
        ranks: dict[str, float] = {}  # the points of each distinct reading
        for choice in takewhile(lambda _: len(lines) < _MOST_OFFERED, islice(choices, _MOST_TRIED)):
            for options, content, arrays in self._follow({}, [choice], _MOST_FIXES):
                note, layouts = self.describe(content, arrays), arrays.reading.layouts.items()
                key = note + str([(arrays.variables[x].name, y.long_axes) for x, y in layouts])
                key += str([value for name, value in options.items() if not name.endswith("axes")])
                if key not in ranks and len(lines) < _MOST_OFFERED:
                    with suppress(InputError):
                        lines.append(Suggestion({**options, **self.complete(content)}, note))
                        ranks[key] = getattr(choice, "points", 0)
        if (tied := sum(rank < min(ranks.values()) + DECISIVE for rank in ranks.values())) > 1:
            message += (
                f"\nThe names and shapes do not decide between the first {tied} readings below. "
                "Choose the one that agrees with how the file was made."
            )
        return with_suggestions(message, lines)

    def _follow(
        self, so_far: Options, choices: Iterable[Options], depth: int
    ) -> Iterator[tuple[Options, Content, Arrays]]:
        """Read with each choice, and where that asks for a further one, with those too."""
        marker = f"{self.file.prefix}names."
        for choice in islice(choices, _MOST_OFFERED):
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
    """The first guess of each kind, as long as it has fewer than `most_points`."""
    seen = set()
    for guess in guesses:
        most_points = guess.points + 2 * DECISIVE if most_points is None else most_points
        if guess.points >= most_points:
            return
        # Guesses that differ in which axis of frames is which, or in a square matrix, are alike.
        arrays = [(guess.variables[x].name, PARTS in y.order) for x, y in guess.layouts.items()]
        kind = (*arrays, *(guess.sizes[axis] for axis in sorted(own_axes(tuple(guess.sizes)))))
        if kind not in seen:
            seen.add(kind)
            yield guess


def names_of(guess: Guess, file: ArrayFile) -> dict[str, str]:
    """The `names` options of a guess, except for arrays that are found without one."""
    names = {}
    for letter, variable in guess.variables.items():
        with suppress(ChoiceError):
            if file.find(letter) is variable:
                continue
        names[f"{file.prefix}names.{letter}"] = variable.name
    return names


def allowed_by(axes: str | None, file: ArrayFile, roles: Sequence[Role]) -> Callable[[Guess], bool]:
    """The test of whether a guess agrees with the user's option `axes`."""
    given, frame_axis = parse_axes(axes, f"{file.prefix}axes", roles)
    return lambda guess: all(obeys(y, given.get(x), frame_axis) for x, y in guess.layouts.items())


def obeys(layout: Layout, order: Order | None, frame_axis: FrameAxis | None) -> bool:
    """Whether a layout is in keeping with what the user said of the axes."""
    if frame_axis and FRAMES in layout.long_axes and layout.frame_axis != frame_axis:
        return False
    if frame_axis == "last" and PARTS in layout.order and FRAMES not in layout.long_axes:
        return False  # the last axis was said to be of frames
    if order is None:
        return True
    axes = layout.long_axes if len(order) >= len(layout.long_axes) else own_axes(layout.long_axes)
    return axes == tuple(axis for axis in order if axis in axes)
