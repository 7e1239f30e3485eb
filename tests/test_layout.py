"""The map in CONTRIBUTING.md is true, and the metadata agree."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

from ntfas_torch import __version__

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ntfas_torch"


def test_a_folder_imports_only_from_those_above_it():
    order = re.findall(r"^\| `(\w+)/` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.M)
    assert set(order) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    rank = {name: place for place, name in enumerate(order)}
    for path in PACKAGE.rglob("[!_]*.py"):
        own = rank.get(path.relative_to(PACKAGE).parts[0], -1)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = (
                [getattr(node, "module", None) or ""] if isinstance(node, ast.ImportFrom) else []
            )
            names += [each.name for each in node.names] if isinstance(node, ast.Import) else []
            for folder in re.findall(r"ntfas_torch\.(\w+)", " ".join(names)):
                assert rank.get(folder, -1) <= own, f"{path} imports {folder}"


def test_simulating_and_receiving_load_no_heavy_library():
    script = (
        "import sys, ntfas_torch as n; f = n.simulate(n.System(), 1, 0); "
        "n.RefinedReceiver(f.schedule)(f.received, f.reference); "
        "print(*sys.modules.keys() & {'lightning', 'hydra', 'matplotlib', 'sionna'})"
    )
    assert not subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip()


def test_the_citation_and_the_lowest_versions_match_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == project["version"] == __version__
    assert citation["license"] == project["license"]
    lowest = (ROOT / "constraints-lowest.txt").read_text().lower()
    for name, least in (
        re.match(r"(.+)>=([\d.]+)", each).groups() for each in project["dependencies"]
    ):
        assert re.search(rf"^{name}=={least}(\.0)*$", lowest, re.M), name
