"""`channel=correlated`: ports with a covariance from a file, or in correlated blocks."""

from collections.abc import Mapping, Sequence
from typing import Any

from ntfas_torch.errors import OptionError
from ntfas_torch.model.channels import Channel, Correlated
from ntfas_torch.model.covariance import block_covariance
from ntfas_torch.options.channel_files import covariance_from_file


def correlated_channel(
    path: str | None = None,
    names: Mapping[str, str | None] | None = None,
    axes: str | None = None,
    blocks: Sequence[int] | None = None,
    correlation: float = 0.97,
    covariance_options: Mapping[str, Any] | None = None,
) -> Correlated:
    """The channel of `conf/channel/correlated.yaml`.

    With neither `path` nor `blocks`, it has the covariance that the group `covariance` names.
    """
    if blocks is not None and path is not None:
        raise OptionError("channel.path and channel.blocks both give the covariance. Give one.")
    if blocks is not None:
        return Correlated(block_covariance(blocks, correlation))
    own = {"path": path, "names": names or {}, "axes": axes}
    source = own if path is not None or covariance_options is None else covariance_options
    if source["path"] is None:
        raise OptionError(
            "channel=correlated needs the covariance of the ports. Give a file that holds it, as "
            "channel.path=FILE, or the sizes of correlated blocks, as channel.blocks=[4,4]."
        )
    return Correlated(covariance_from_file(source, Channel()))
