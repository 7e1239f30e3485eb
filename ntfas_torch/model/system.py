"""The sizes of a system."""

from dataclasses import dataclass

from ntfas_torch import schema
from ntfas_torch.errors import InputError

LARGEST = {name: int(option.range.most) for name, option in schema.members("system").items()}
LARGEST_ARRAY = 2**27
"""The most entries in any one array of a single frame: 1 GiB in single precision."""


@dataclass(frozen=True)
class System:
    """The sizes of a system, with the paper's letters.

    Attributes:
        users: K single-antenna users.
        ports: N ports of the fluid antenna.
        rf_chains: M radio-frequency chains, and so M ports that are read at the same time.
        ris_elements: Nr elements of the reconfigurable intelligent surface (RIS).
        blocks: I blocks in a frame, each with its own ports and codes.
        slots: P slots in a block, each with its own RIS phases.
        symbols: T symbols per user, repeated in every slot.
        references: R leading symbols per user that the receiver knows.
    """

    users: int = 4
    ports: int = 8
    rf_chains: int = 4
    ris_elements: int = 8
    blocks: int = 5
    slots: int = 10
    symbols: int = 100
    references: int = 1

    def __post_init__(self) -> None:
        for name in LARGEST:
            object.__setattr__(self, name, schema.in_range(f"system.{name}", getattr(self, name)))
        if self.rf_chains > self.ports:
            raise InputError(
                f"{self.rf_chains} RF chains cannot read {self.ports} ports: each needs its own. "
                f"Lower system.rf_chains to {self.ports}, or raise system.ports."
            )
        if self.references > self.symbols:
            raise InputError(
                f"{self.references} reference symbols do not fit in a frame of {self.symbols}. "
                "Lower system.references or raise system.symbols."
            )
        if self.largest_array > LARGEST_ARRAY:
            raise InputError(
                f"One frame of this system needs an array of {self.largest_array:,} entries, and "
                f"the limit is {LARGEST_ARRAY:,}. Lower system.symbols, .slots, .blocks or .ports."
            )

    @property
    def rows(self) -> int:
        """I*P*M: how often each symbol is observed."""
        return self.blocks * self.slots * self.rf_chains

    @property
    def largest_array(self) -> int:
        """Entries in the largest array of one frame: Y, A, Phi, the cascade or stage 2's Gram."""
        return max(
            self.rows * max(self.symbols, self.users),
            self.ports * self.users * max(self.slots, self.ris_elements),
            self.ris_elements * max(self.ris_elements, self.slots * self.users),
        )
