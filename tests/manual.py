"""Doing what a page of the manual says, in the current folder."""

import re
import shlex
from pathlib import Path

_BLOCK = re.compile(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
_SMALLER = {"evaluate": ["frames=24"], "train": ["steps=2", "validation.frames=8"]}


def follow(page, run, smaller=True):
    """Save its files, run its `ntfas-*` commands and its Python, and give the latter's names."""
    names = {"__name__": "example"}
    for file, language, code in _BLOCK.findall(page):
        if file:
            Path(file).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "bash":
            for line in re.findall(r"^ntfas-(.*)", code, re.MULTILINE):
                command, *arguments = shlex.split(line, comments=True)
                run(command, *arguments, *(_SMALLER.get(command, []) if smaller else []))
    return names
