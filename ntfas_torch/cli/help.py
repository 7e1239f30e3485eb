"""`--help` and the manual's reference of the options, both written from the schema.

`python -m ntfas_torch.cli.help docs/options.md` renews the reference in that page.
"""

import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.errors import as_typed
from ntfas_torch.options.defaults import default_options, shipped, shipped_names
from ntfas_torch.schema.option import NEVER_OFF, Option

REFERENCE_MARK = (
    "<!-- All below is written by `make options`. Edit ntfas_torch/schema/ instead. -->"
)
_WIDTH, _INDENT = 100, 25
_FOOTER = """
Give options as name=value. Add -m to run one job for each value, as in -m seed=0,1.
--help all describes every option, and --help WORD those whose name or topic has that word.
--cfg job prints the values that the command would use."""


def help_text(command: str, words: Sequence[str] = ()) -> str:
    """The examples and the common options, or in full those options that match one of `words`."""
    sections = _sections(command)
    if not words:
        common = [each for section in sections.values() for each in section if each.is_common]
        header = shipped(command)["hydra"]["help"]["header"]
        lines = _described(common, command, in_full=False)
        return "\n".join([header, "Common options, with their defaults:", *lines, _FOOTER])
    wanted, lines = [word.partition("=")[0].lower() for word in words], []
    for title, section in sections.items():
        found = [
            option
            for option in section
            if any(word == "all" or word in f"{option.name} {title}".lower() for word in wanted)
        ]
        lines += [f"\n{title}:", *_described(found, command, in_full=True)] if found else []
    if not lines:
        one_of("option", words[0], [each.name for section in sections.values() for each in section])
    return "\n".join(lines).lstrip()


def reference() -> str:
    """Markdown with a table for each topic."""
    commands = {command: _sections(command) for command in ("evaluate", "train", "decode")}
    lines = []
    for title in dict.fromkeys(title for sections in commands.values() for title in sections):
        users = {name: own[title] for name, own in commands.items() if title in own}
        lines += [f"\n### {title}\n", f"For {_commands(users)}.\n"]
        lines += ["| Option | Default | Meaning |", "|---|---|---|"]
        for option in schema.SECTIONS[title]:
            if having := [command for command, own in users.items() if option in own]:
                default, text = _default(option, having[0]), _meaning(option, having[0])
                only = f" Only for {_commands(having)}." if len(having) < len(users) else ""
                lines.append(f"| `{option.name}` | {default and f'`{default}`'} | {text}{only} |")
    return "\n".join([*lines, ""])


def _commands(names: Iterable[str]) -> str:
    return _listed([f"ntfas-{name}" for name in names], "and")


def _sections(command: str) -> dict[str, list[Option]]:
    """The declarations of the options that this command has, by topic."""
    groups = {*default_options(command), "experiment"}
    sections = {
        title: [
            option
            for option in section
            if command in option.commands and option.name.partition(".")[0] in groups
        ]
        for title, section in schema.SECTIONS.items()
    }
    return {title: section for title, section in sections.items() if section}


def _described(options: Iterable[Option], command: str, *, in_full: bool) -> list[str]:
    lines = []
    for option in options:
        text = _meaning(option, command)
        if not in_full:
            text = f"{re.split(r'(?<=[.]) ', option.help)[0]} {_shipped_choices(option, command)}"
        text = re.sub(r"\[([^\[\]]+)\]\([\w.#-]+\)", r"\1", text).replace("`", "")
        default = _default(option, command)
        name = f"  {option.name}={default}" if default not in ("", "null") else f"  {option.name}"
        body = textwrap.wrap(text, _WIDTH - _INDENT, break_on_hyphens=False)
        first = [name] if len(name) >= _INDENT else [name.ljust(_INDENT) + body.pop(0)]
        lines += [*first, *(" " * _INDENT + line for line in body)]
    return lines


def _meaning(option: Option, command: str) -> str:
    """The help, followed by the values that the option takes."""
    words = [word for word in option.range.words if word and f"`{word}`" not in option.range.text]
    if option.off is not NEVER_OFF and option.normalised("off") != "off":
        words += ["off"] if option.range.kind != "switch" else []
    values = option.range.text and f"It accepts {option.range.text}."
    if words and " or " in values:
        values += f" It also accepts {_listed(words, 'and')}."
    elif words:
        values = f"{values.removesuffix('.')}, or {_listed(words, 'or')}."
    sentences = [
        option.help,
        _shipped_choices(option, command) or values,
        option.needs and f"It is used only with `{option.needs}`.",
        (models := _channel_defaults(option)) and f"Models: {_listed(models, 'and')}.",
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _shipped_choices(option: Option, command: str) -> str:
    """The choices of those options whose values are the names of files or entries in `conf/`."""
    names: Iterable[str] = ()
    if option.name == "channel":
        names = shipped_names("channel")
    elif option.name == "receivers":
        names = default_options(command)["catalog"]
    elif option.name == "experiment" and command != "decode":
        names = shipped_names("experiment" if command == "evaluate" else f"experiment/{command}")
    return f"Choose from {_listed(names, 'and')}." if names else ""


def _default(option: Option, command: str) -> str:
    """As it would be typed. It is empty for a group."""
    if option.name == "channel":
        return str(shipped("scenario")["defaults"][0]["channel"])
    if models := _channel_defaults(option):
        values = {as_typed(value) for value in models.values() if not isinstance(value, dict)}
        if len(values) > 1:
            return ", ".join(f"{as_typed(value)} for {model}" for model, value in models.items())
        return values.pop() if values else ""
    value = schema.value_in(default_options(command), option.name)
    return "" if isinstance(value, dict) else as_typed(value)


def _channel_defaults(option: Option) -> dict[str, Any]:
    """The default of a `channel.*` option in each model that has it."""
    models = shipped_names("channel") if option.name.startswith("channel.") else []
    key = option.name.removeprefix("channel.")
    entries = {model: shipped(f"channel/{model}") for model in models}
    flat = {model: entry | schema.flatten(entry) for model, entry in entries.items()}
    return {model: entry[key] for model, entry in flat.items() if key in entry}


def _listed(names: Iterable[str], conjunction: str) -> str:
    *others, last = [f"`{name}`" for name in names] or [""]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


if __name__ == "__main__":
    page = Path(sys.argv[1])
    introduction = page.read_text("utf-8").partition(REFERENCE_MARK)[0]
    page.write_text(f"{introduction}{REFERENCE_MARK}\n{reference()}", "utf-8")
