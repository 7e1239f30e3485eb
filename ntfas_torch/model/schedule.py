"""What changes within an NTFAS frame: ports and codes by block, RIS phases by slot."""

import copy
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import switch, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.model.convergence import typical_rate
from ntfas_torch.model.covariance import checked_covariance
from ntfas_torch.model.protocol import Protocol, Timeline
from ntfas_torch.model.system import LARGEST, System


class Schedule(Protocol):
    """The ports, phases and codes of a frame under the paper's protocol.

    The protocol is NTFAS (Nested Tucker for Fluid Antenna Systems). In slot p of block i, the base
    station receives Y[i,p] = S_i H diag(Theta[p]) G diag(C[i]) X + noise.

    Args:
        selection: (I, M) ports of each block, counted from 0.
        phases: Theta (P, Nr), the complex reflection coefficients of each slot.
        codes: C (I, K), each user's complex code in each block.
        num_ports: N. By default the highest selected port, plus one.
        port_covariance: (N, N) covariance of a column of H. With it, some ports may be left unread,
            and receivers estimate those from the others.
        direct_link: whether receivers allow for a direct link D, which adds to H diag(Theta[p]) G.
        symbols: T, the default of `simulate`. Receivers accept frames of any length.
        references: R, likewise.

    Arrays may be NumPy or torch. Gradients reach `phases` and `codes` if they require them.
    """

    # Defaults for a schedule that was pickled by a release without these attributes.
    direct_link, symbols, references = False, System.symbols, System.references
    _is_reweighted = False

    def __init__(
        self,
        selection: Any,
        phases: Any,
        codes: Any,
        num_ports: int | None = None,
        *,
        port_covariance: Any = None,
        direct_link: bool = False,
        symbols: int = System.symbols,
        references: int = System.references,
    ) -> None:
        ports = port_indices(checked_matrix("selection", "(I, M)", selection), num_ports)
        # Checks and index tables use these NumPy copies, and so never touch a device.
        self.selection_values = ports
        self.phase_values = checked_matrix("phases", "(P, Nr)", phases)
        self.code_values = checked_matrix("codes", "(I, K)", codes)
        if len(self.code_values) != len(ports):
            raise InputError(
                f"selection has {len(ports)} rows and codes has {len(self.code_values)}. Both "
                "need one row per block: selection is (I, M) and codes is (I, K)."
            )
        self.num_ports = int(ports.max()) + 1 if num_ports is None else int(num_ports)
        self.direct_link = switch("direct_link", direct_link)
        sizes = self.system(symbols, references)  # checks the limits
        self.symbols, self.references = sizes.symbols, sizes.references
        self.selection = torch.tensor(ports)
        self.phases = phases if _is_trained(phases) else torch.tensor(self.phase_values)
        self.codes = codes if _is_trained(codes) else torch.tensor(self.code_values)
        self.port_covariance = (
            None if port_covariance is None else checked_covariance(port_covariance, self.num_ports)
        )

    def __repr__(self) -> str:
        blocks, slots, chains = self.frame_shape
        return (
            f"Schedule(K={self.users}, N={self.num_ports}, M={chains}, "
            f"Nr={self.ris_elements}, I={blocks}, P={slots}, T={self.symbols}, "
            f"R={self.references}{', direct_link=True' * self.direct_link})"
        )

    @property
    def users(self) -> int:
        """K."""
        return self.code_values.shape[1]

    @property
    def ris_elements(self) -> int:
        """Nr."""
        return self.phase_values.shape[1]

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        """(I, P, M)."""
        blocks, chains = self.selection_values.shape
        return blocks, len(self.phase_values), chains

    def system(self, symbols: int | None = None, references: int | None = None) -> System:
        """The sizes of this schedule, with its own T and R unless others are given."""
        blocks, slots, chains = self.frame_shape
        sizes = self.users, self.num_ports, chains, self.ris_elements, blocks, slots
        return System(
            *sizes,
            self.symbols if symbols is None else symbols,
            self.references if references is None else references,
        )

    @cached_property
    def sounded_ports(self) -> np.ndarray:
        """The ports that some block selects, in rising order."""
        return np.unique(self.selection_values)

    @property
    def sounded_selection(self) -> np.ndarray:
        """(I, M): the ports of each block, as indices into `sounded_ports`."""
        return np.searchsorted(self.sounded_ports, self.selection_values)

    @cached_property
    def incidence(self) -> np.ndarray:
        """(sounded ports, I): 1 where block i selects that port."""
        return (self.selection_values == self.sounded_ports[:, None, None]).sum(-1)

    @cached_property
    def convergence_rate(self) -> float:
        """The factor by which one iteration of stage 1 shrinks its slowest error.

        It holds for Rayleigh channels.
        """
        return typical_rate(self.incidence, self.code_values, self.phase_values)

    @cached_property
    def phase_rank(self) -> int:
        """The rank of Theta, with a tolerance that suits values stored in single precision."""
        values = np.linalg.svd(self.phase_values, compute_uv=False)
        return int(np.count_nonzero(values > 1e-6 * values[0]))

    @cached_property
    def has_orthogonal_phases(self) -> bool:
        """Whether the columns of Theta are orthogonal, which gives stage 2 a closed form."""
        gram = self.phase_values.conj().T @ self.phase_values
        diagonal = gram.diagonal().real
        return bool(np.abs(gram - np.diag(diagonal)).max() < 1e-12 * diagonal.min())

    def with_weights(self, phases: Tensor, codes: Tensor) -> "Schedule":
        """This schedule with other phases and codes, for one step of training.

        To be quick, it checks nothing and keeps the tables of the original. See `refreshed`.
        """
        moved = copy.copy(self)
        moved.phases, moved.codes, moved._is_reweighted = phases, codes, True
        moved.has_orthogonal_phases = False
        moved.convergence_rate = self.convergence_rate
        return moved

    def refreshed(self) -> "Schedule":
        """This schedule.

        If it came from `with_weights`, it is checked and its tables are rebuilt.
        """
        return self.replace() if self._is_reweighted and not self.phases.is_meta else self

    def replace(self, **changes: Any) -> "Schedule":
        """This schedule with other values for some of the constructor's arguments."""
        kept = (
            "phases",
            "codes",
            "num_ports",
            "port_covariance",
            "direct_link",
            "symbols",
            "references",
        )
        arguments = {name: getattr(self, name) for name in kept}
        return Schedule(**{"selection": self.selection_values, **arguments, **changes})

    def timeline(self, like: Tensor) -> Timeline:
        blocks, slots, _ = self.frame_shape
        return Timeline(
            torch.as_tensor(self.selection_values.repeat(slots, 0), device=like.device),
            self.phases.to(like),
            torch.arange(slots, device=like.device).repeat(blocks),
            self.codes.to(like).repeat_interleave(slots, 0),
        )

    def mixing(
        self, ris_to_bs: Tensor, user_to_ris: Tensor, direct: Tensor | None = None
    ) -> Tensor:
        """A[(i,p,m),k] = (H diag(Theta[p]) G + D)[sel[i,m],k] C[i,k], as (..., I*P*M, K)."""
        ports = torch.as_tensor(self.selection_values.ravel(), device=ris_to_bs.device)
        blocks, slots, chains = self.frame_shape
        selected = ris_to_bs.index_select(-2, ports)
        rows = composite_channel(selected, self.phases.to(ris_to_bs), user_to_ris)
        if direct is not None:
            rows = rows + direct.index_select(-2, ports).unsqueeze(-2)
        rows = rows.unflatten(-3, (blocks, chains)).transpose(-3, -2)
        coded = rows * self.codes.to(ris_to_bs)[:, None, None]
        return coded.reshape(*coded.shape[:-4], blocks * slots * chains, self.users)


def is_ntfas(protocol: Any) -> TypeGuard[Schedule]:
    """Whether it is a `Schedule`, and has not replaced the paper's A with another."""
    return isinstance(protocol, Schedule) and type(protocol).mixing is Schedule.mixing


def composite_channel(ris_to_bs: Tensor, phases: Tensor, user_to_ris: Tensor) -> Tensor:
    """Phi[n,p,k] = (H diag(Theta[p]) G)[n,k], as (..., N, P, K)."""
    reflected = phases.mT.unsqueeze(-1) * user_to_ris.unsqueeze(-2)
    return (ris_to_bs @ reflected.flatten(-2)).unflatten(-1, reflected.shape[-2:])


def _is_trained(values: Any) -> bool:
    return isinstance(values, Tensor) and values.requires_grad


def checked_matrix(name: str, shape: str, values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.numpy(force=True)
    try:
        matrix = np.array(values, dtype=np.complex128, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a numeric matrix {shape}.") from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{name} must be a matrix {shape}, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite values.")
    return matrix


def port_indices(values: np.ndarray, num_ports: int | None, row: str = "Block") -> np.ndarray:
    most = LARGEST["ports"]
    count = most if num_ports is None else whole_number("num_ports", num_ports, most=most)
    if (values != values.real.round()).any():
        raise InputError("selection must hold whole port indices, counted from 0.")
    if values.real.min() < 0 or values.real.max() >= count:
        raise InputError(
            f"selection runs from {values.real.min():.0f} to {values.real.max():.0f}, but ports "
            f"run from 0 to {count - 1}. If you count from 1, as MATLAB does, subtract 1."
        )
    ports = values.real.astype(np.int64)
    repeats = (np.diff(np.sort(ports), axis=1) == 0).any(1)
    if repeats.any():
        raise InputError(
            f"{row} {repeats.argmax()} selects one port twice: {ports[repeats.argmax()].tolist()}. "
            "selection holds M different port indices per row, not a selection matrix."
        )
    return ports
