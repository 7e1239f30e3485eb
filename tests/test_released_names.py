"""Every module, function, class and argument of a release is still there."""

import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from ntfas_torch.aliases import ALIASES, RENAMED, current_home


def released():
    for listing in sorted((Path(__file__).parent / "stored").glob("v*/names.txt")):
        for block in re.split(r"\n(?! )", listing.read_text("utf-8").strip()):
            module, *names = map(str.strip, block.splitlines())
            yield pytest.param(module, names, id=f"{listing.parent.name}-{module}")


@pytest.mark.parametrize(("module", "names"), list(released()))
def test_a_released_module_has_its_names_and_arguments(module, names):
    home = import_module(module)
    for line in names:
        name, _, arguments = line.rstrip(")").partition("(")
        found = reduce(getattr, name.split("."), home)
        if arguments and isinstance(found, property):  # the old name of a method
            found = found.fget(getattr(home, name.split(".")[0]))
        if arguments:
            renamed = RENAMED.get(":".join(current_home(module, name)), {})
            ordered, _, named = (
                [renamed.get(each, each) for each in part.replace(",", " ").split()]
                for part in arguments.partition("*")
            )
            present = list(inspect.signature(found).parameters)
            assert present[: len(ordered)] == ordered, line
            assert set(named) <= set(present), line


@pytest.mark.parametrize("old", ALIASES)
def test_an_old_path_gives_the_thing_itself(old):
    module, _, name = old.partition(":")
    home, new_name = current_home(module, name)
    assert import_module(home).__spec__.name == home
    if name:
        assert getattr(import_module(module), name) is getattr(import_module(home), new_name)
    else:
        assert import_module(module) is import_module(home)
