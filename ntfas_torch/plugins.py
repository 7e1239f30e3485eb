"""Finding and calling the code that a user names, as `file.py:Name` or `package.module.Name`.

Each file is loaded under a module name of its own, and so is each module that it imports from its
folder. Two folders may then both have a `helper.py`, and a file that was edited is loaded again.
"""

import ast
import builtins
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError, OptionError

_PREFIX = "ntfas_plugin_"
_locations: dict[str, Path] = {}
"""The file or package folder behind each module name that starts with `_PREFIX`."""


def file_of(target: str) -> Path | None:
    """The file in `file.py:Name`, or None for a name of another form."""
    path = target.rpartition(":")[0]
    return Path(os.path.expanduser(path)) if path else None  # noqa: PTH111


def find(option: str, target: str) -> Callable[..., Any]:
    """The class or function that `target` names. `option` says where the user gave it."""
    path = file_of(target)
    home, _, attribute = target.rpartition(":" if path else ".")
    if not home or (path is None and attribute == "py"):
        file = target if home else "my_file.py"
        raise InputError(f"{option}={target} names no class in a file. Write {file}:MyClass.")
    if path is not None:
        module = _load_file(option, path)
    else:
        try:
            module = import_module(home)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot import {target} for {option.removesuffix('._target_')}: {error}. For a "
                "file of your own, write path/to/file.py:Name."
            ) from error
    found = getattr(module, attribute, None)
    if not callable(found):
        raise InputError(f"{home} defines no class or function {attribute}. Check {option}.")
    return found


def call(name: str, target: Any, arguments: Mapping[str, Any], offered: Mapping[str, Any]) -> Any:
    """Call `target` with the user's `arguments`, and with each of `offered` that it names."""
    signature = inspect.signature(target)
    parameters = signature.parameters
    if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
        for key in arguments:
            choices = [each for each in parameters if each not in offered or each == key]
            one_of(f"option of {name}", key, choices)
    arguments = {key: value for key, value in offered.items() if key in parameters} | {**arguments}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        called = getattr(target, "__name__", target)
        raise InputError(f"{name} does not fit {called}: {error}.") from None
    try:
        return target(**arguments)
    except TypeError as error:
        # Only the message shows that the error is about a keyword that `target` passed on.
        if "unexpected keyword argument" not in str(error):
            raise
        raise OptionError(f"Unknown option of {name}: {str(error).split()[-1]}.") from None


def code_digest(location: Path) -> str:
    """A digest of a Python file or package, and of all that it imports from its folder."""
    folder, digests, waiting = location.parent, {}, [location]
    while waiting:
        path = waiting.pop()
        if path.is_dir():
            waiting += path.rglob("*.py")
        elif (name := path.relative_to(folder).as_posix()) not in digests:
            source = path.read_bytes()
            digests[name] = hashlib.sha256(source).hexdigest()
            waiting += filter(None, (_sibling(folder, each) for each in _imported_names(source)))
    return hashlib.sha256(" ".join(sorted(digests.values())).encode()).hexdigest()[:16]


def pickled(value: Any) -> bytes:
    """`value` for `pickle.loads` in another process, which then finds the users' files too."""
    return pickle.dumps(_WithFiles(cloudpickle.dumps(value)))


class _WithFiles:
    def __init__(self, content: bytes) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (_locations, self.content)


def _unpickled(locations: Mapping[str, Path], content: bytes) -> Any:
    _register(locations)
    return pickle.loads(content)


def _register(locations: Mapping[str, Path]) -> None:
    """Let `import` and `pickle` find these files under these module names."""
    _locations.update(locations)
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    for location in locations.values():
        # An import statement does not need this, but pickle and import_module do.
        if str(location.parent) not in sys.path:
            sys.path.append(str(location.parent))


def _load_file(option: str, path: Path) -> ModuleType:
    if not path.is_file() or path.suffix != ".py":
        raise InputError(f"There is no Python file {path.absolute()}. Check {option}.")
    try:
        return import_module(_module_name(path.absolute()))
    except SyntaxError as error:
        raise InputError(f"Correct line {error.lineno} of {error.filename}: {error.msg}.") from None


def _module_name(location: Path) -> str:
    key = ascii((str(location.resolve()), code_digest(location)))
    name = _PREFIX + hashlib.sha256(key.encode()).hexdigest()[:16]
    _register({name: location})
    return name


def _imported_names(source: bytes) -> Iterator[str]:
    """The top-level names in all import statements, also those inside functions."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # which is reported when the file is loaded
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _module_in(folder: Path, name: str) -> Path | None:
    """The file or package that Python would import from `folder`."""
    package, file = folder / name, folder / f"{name}.py"
    if file.is_file() and not (package / "__init__.py").is_file():
        return file
    return package if package.is_dir() else None


def _sibling(folder: Path, name: str) -> Path | None:
    """The module `name` beside a user's file, unless a library has that name."""
    location = _module_in(folder, name) if name.isidentifier() else None
    if location is None or name == __package__ or name in sys.stdlib_module_names:
        return None
    is_plain_folder = location.is_dir() and not (location / "__init__.py").is_file()
    places = [each for each in sys.path if is_plain_folder or str(each).endswith("-packages")]
    library = PathFinder.find_spec(name, places)
    return None if library and library.origin else location


def _source_of(location: Path) -> Path:
    return location / "__init__.py" if location.is_dir() else location


class _Finder(MetaPathFinder):
    def find_spec(self, fullname: str, *_: Any) -> ModuleSpec | None:
        top, *inner = fullname.split(".")
        location = _locations.get(top)
        for name in inner:
            location = location and _module_in(location, name)
        if location is None:
            return None
        source, inside = str(_source_of(location)), [str(location)] if location.is_dir() else None
        loader = _Loader(fullname, source)
        return spec_from_file_location(
            fullname, source, loader=loader, submodule_search_locations=inside
        )


class _Loader(SourceFileLoader):
    """Runs a user's file with an import statement that prefers the modules in its folder."""

    def exec_module(self, module: ModuleType) -> None:
        folder = _locations[module.__name__.partition(".")[0]].parent

        @cache
        def own_name(name: str) -> str:
            location = _sibling(folder, name)
            if location is None:
                return name
            # A script that has imported this very file shares it with the plug-in.
            imported = getattr(sys.modules.get(name), "__file__", None)
            is_shared = imported and Path(imported).resolve() == _source_of(location).resolve()
            return name if is_shared else _module_name(location)

        def import_beside(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> ModuleType:
            top, dot, rest = name.partition(".")
            name = name if level else own_name(top) + dot + rest
            return builtins.__import__(name, globals, locals, fromlist, level)

        vars(module)["__builtins__"] = {**vars(builtins), "__import__": import_beside}
        if Path(self.path).is_file():  # a package need not have an __init__.py
            # Not from the cached bytecode, which misses an edit within the same second.
            exec(self.source_to_code(self.get_data(self.path), self.path), vars(module))


_FINDER = _Finder()
