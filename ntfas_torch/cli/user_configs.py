"""Users' own YAML files, handed to Hydra's config store."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.options.yaml_files import SUFFIXES, read_options

_GROUPS = ("", "experiment", "channel", "hydra/launcher")
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")


def register_user_configs(arguments: list[str]) -> list[str]:
    """Load `experiment=FILE.yaml` and `--config-dir DIR`, and return the other arguments."""
    left, words = [], iter(arguments)
    for word in words:
        key, _, value = word.partition("=")
        if key in _FOLDER_FLAGS:
            _register_folder(expand_home(value or next(words, "")), " ".join(arguments))
        elif key.lstrip("+") == "experiment" and value.strip("'\"").lower().endswith(SUFFIXES):
            _register(expand_home(value.strip("'\"")), "experiment", "own_file")
            left.append("experiment=own_file")
        else:
            left.append(word.lstrip("+") if key == "+experiment" else word)
    return left


def _register_folder(folder: Path, command: str) -> None:
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder.absolute()}. Check --config-dir.")
    for group in _GROUPS:
        for path in sorted((folder / group).glob("*.y*ml")):
            try:
                _register(path, group, path.stem)
            except InputError:
                if path.stem in command:  # the folder may hold files that are not for us
                    raise


def _register(path: Path, group: str, name: str) -> None:
    options, package = read_options(path)
    package = package or ("_global_" if group == "experiment" else None)
    if group == "experiment":
        _choose_channel(options, name)
    ConfigStore.instance().store(name, options, group or None, package)


def _choose_channel(options: dict[str, Any], experiment: str) -> None:
    """Let `channel: jakes` or `channel: {model: jakes, ...}` do what `channel=jakes` does.

    The model's options go with it, so that `channel=` on the command line replaces both.
    """
    channel, store = options.get("channel"), ConfigStore.instance()
    own = {"model": channel} if isinstance(channel, str) else channel
    if not isinstance(own, dict) or not own.keys() & {"model", "_target_"}:
        return
    del options["channel"]
    if "_target_" in own:
        model = f"of_{experiment}"
        store.store(model, own, "channel")
    else:
        model = str(own.pop("model")).lower()
        store.store(f"{experiment}_{model}", own, "channel_options")  # see conf/scenario.yaml
    options["defaults"] = [*options.get("defaults", []), {"override /channel": model}]
