"""The pages of the site that are made from elsewhere in the repository. These are MkDocs hooks."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import ntfas_torch

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
_MOVED = {
    r"(\.\./)?docs/": "",
    **{rf"(\.\./)?examples/{path.name}": f"{path.stem}.md" for path in NOTEBOOKS},
    r"CONTRIBUTING\.md": "contributing.md",
}


def on_files(files: Files, config: Any) -> Files:
    names = sorted(ntfas_torch.__all__, key=lambda name: (name[0].isupper(), name))
    pages = {
        "index.md": _read("README.md"),
        "contributing.md": _read("CONTRIBUTING.md"),
        **{f"{path.stem}.md": _notebook(path) for path in NOTEBOOKS},
        "reference.md": "\n\n".join(["# Python", *(f"::: ntfas_torch.{name}" for name in names)]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links to files outside docs/ at the pages that are made from them."""
    for old, new in _MOVED.items():
        markdown = re.sub(rf'(\]\(|src="){old}', rf"\g<1>{new}", markdown)
    return markdown


def _read(name: str) -> str:
    return (ROOT / name).read_text("utf-8")


def _notebook(path: Path) -> str:
    return "\n\n".join(map(_cell, json.loads(path.read_text("utf-8"))["cells"]))


def _cell(cell: dict[str, Any]) -> str:
    text = "".join(cell["source"])
    return f"```python\n{text}\n```" if cell["cell_type"] == "code" else text
