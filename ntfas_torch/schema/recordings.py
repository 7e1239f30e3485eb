"""The options of `conf/decode.yaml`, and those that say how a file of recorded frames is read."""

from functools import partial

from ntfas_torch.schema.option import FRAMES, OTHER, Option
from ntfas_torch.schema.ranges import FILES, GROUP, SWITCH, TEXT, Range, choice

_decoding = partial(Option, role=OTHER, commands=("decode",))
_reading = partial(Option, role=FRAMES, commands=("train", "decode"), source="recorded")

DECODING = {
    "Decoding": [
        _decoding(
            "input",
            "The `.mat` or `.npz` [file of frames](decoding.md). It contains Y, Theta, C, the "
            "reference symbols x1, and the selected ports as S or ports.",
            FILES,
            is_common=True,
        ),
        _decoding("output", "A new `.mat` or `.npz` file for the estimates.", TEXT, is_common=True),
        _decoding(
            "receiver",
            "The [receiver](receivers.md) to run, such as `refined` or `tracking`.",
            Range("a name"),
            is_common=True,
        ),
        _decoding(
            "modulation",
            "The constellation of the symbols. If it is given, the bits are decided too.",
            Range("a name such as `16psk`, or points such as `[1,-1]`").also(None),
            is_common=True,
        ),
        _decoding(
            "precision",
            "The floating-point precision. `auto` uses the precision of the file.",
            choice("auto", "single", "double"),
        ),
    ]
}

READING = {
    "Reading recorded frames": [
        _reading(
            "names",
            "The variable names in the file, as in `names.Y=rx`.",
            GROUP,
            is_common=True,
        ),
        _reading(
            "axes", "The order of the axes of Y in the file, as in `MTIP`.", TEXT, is_common=True
        ),
        _reading(
            "port_base",
            "The number of the first port in the file. By default it is inferred.",
            Range("0 or 1"),
        ),
        _reading(
            "ports",
            "N, the number of ports, if the file does not show it.",
            Range("a whole number"),
        ),
        _reading(
            "direct_link",
            "Whether the frames contain a direct link. `auto` follows what the file says.",
            SWITCH.also("auto"),
            is_common=True,
        ),
        _reading(
            "aperture",
            "The size of the fluid antenna, in wavelengths. With it, Jakes' model is used to infer "
            "the ports that were never selected.",
            Range("a length, or the `[height,width]` of a plane").also(None),
        ),
        _reading(
            "grid",
            "How the ports are arranged on a plane that is not square.",
            Range("`[rows,columns]`"),
        ),
    ]
}
