"""A path from the users to the base station that does not pass the surface."""

from dataclasses import dataclass, replace

from ntfas_torch import schema
from ntfas_torch.errors import OptionError
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect, Truth
from ntfas_torch.model.system import System


@dataclass
class DirectLink(Effect):
    """Adds D (N, K), `level_db` above the reflected path. "file" keeps a file's own level."""

    option = "direct_db"
    level_db: float | str

    def __post_init__(self) -> None:
        if self.level_db != "file":
            self.level_db = schema.in_range("direct_db", self.level_db)

    def change_truth(self, truth: Truth, draws: Draws, system: System, channel: Channel) -> Truth:
        if isinstance(self.level_db, str):
            direct = channel.stored_direct(draws)
            if direct is None:
                raise OptionError(
                    "direct_db=file needs a channel file that holds D. Give one, or give the "
                    "direct link's level, as in direct_db=0."
                )
        else:
            direct = channel.draw_direct(draws, system) * 10 ** (self.level_db / 20)
        return replace(truth, direct=direct)
