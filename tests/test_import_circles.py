"""No module imports itself through others, not even within a function or for type checking."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ntfas_torch"


def check_for_circles(package):
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imports[name] |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                members = (f"{node.module}.{each.name}" for each in node.names)
                imports[name] |= {each if each in paths else node.module for each in members}
    # The top module loads what it exports only when that is used, so __version__ is free to all.
    imports.pop(package.name, None)
    TopologicalSorter(imports).prepare()


def test_the_package_has_no_import_circle():
    check_for_circles(PACKAGE)


def test_a_circle_for_type_checking_is_found(tmp_path):
    (package := tmp_path / "mine").mkdir()
    (package / "a.py").write_text("from mine import b")
    (package / "b.py").write_text("if TYPE_CHECKING:\n    from mine.a import A")
    with pytest.raises(CycleError):
        check_for_circles(package)
