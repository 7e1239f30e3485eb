"""The Cramér-Rao bound on the cascade, with the data symbols unknown or known.

Element r adds the outer product of h_r (column r of H) and g_r (row r of G) to the cascade. With
both at unit norm, and the columns of B_r an orthonormal basis of what is orthogonal to g_r, every
small change of that product is

    dc[n,r,k] = a[n,r] g_r[k] + h_r[n] (B_r b_r)[k],    with |dc|² = |a|² + |b|².

These coordinates leave out the factor that h_r and g_r share, so their Fisher matrix is regular,
and the bound is the trace of its inverse over a and b. The data X_d = L V, where V has orthonormal
rows, can mimic such a change only through dX_d = E V. So E, at most K x K, stands for all the
unknown symbols. Two ports are coupled only through b and E, which are called the border here.
"""

import torch
from torch import Tensor, einsum

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import energy, identity_like, is_readable, real_diagonal, unit_phase
from ntfas_torch.model.schedule import Schedule

LARGEST_FISHER = 2**24
"""The most entries in the stored blocks of one Fisher matrix: 256 MiB."""
_CPU_ENTRIES = 2**18
_SMALLEST_PIVOT = 1e-12
"""A Cholesky pivot below this share of its diagonal entry is mostly rounding."""


def check_crb_size(schedule: Schedule) -> None:
    """Raise `InputError` unless `cascade_crb` can give the bound for this schedule."""
    unsounded = schedule.num_ports - len(schedule.sounded_ports)
    if unsounded:
        raise InputError(
            f"The Cramér-Rao bound uses no port covariance, so it is infinite while {unsounded} of "
            f"the {schedule.num_ports} ports are never sounded. Leave out crb and "
            "crb_known_symbols, or lower system.ports or raise system.blocks to sound them all."
        )
    entries = _fisher_entries(schedule)
    if entries > LARGEST_FISHER:
        raise InputError(
            f"The Cramér-Rao bound needs {entries:,} entries of a Fisher matrix per frame, and the "
            f"limit is {LARGEST_FISHER:,}. Leave out crb and crb_known_symbols, or lower "
            "system.ris_elements, system.ports or system.users."
        )


@torch.no_grad()
def cascade_crb(
    schedule: Schedule, ris_to_bs: Tensor, user_to_ris: Tensor, symbols: Tensor, references: int
) -> Tensor:
    """The least E|error of the cascade|² / |cascade|² of an unbiased estimate, as doubles (F,).

    It holds at a noise variance of 1, and is proportional to that variance. Symbols after the
    first R count as arbitrary complex numbers. A frame gives NaN if its Fisher matrix is singular
    or not finite, or if a column of H or a row of G is zero.

    Args:
        schedule: must pass `check_crb_size`.
        ris_to_bs: the true H (F, N, Nr).
        user_to_ris: the true G (F, Nr, K).
        symbols: the true X (F, K, T).
        references: R. R = T gives the bound for known symbols.
    """
    check_crb_size(schedule)
    ports, elements, users = schedule.num_ports, schedule.ris_elements, schedule.users
    truth = ris_to_bs, user_to_ris, symbols
    shapes = [tuple(values.shape) for values in truth]
    frames, length = shapes[2][:1], shapes[2][-1:]
    if shapes != [
        (*frames, ports, elements),
        (*frames, elements, users),
        (*frames, users, *length),
    ]:
        raise InputError(
            f"H, G and X have shapes {shapes}, but {schedule} needs (F, N, Nr), (F, Nr, K) and "
            "(F, K, T)."
        )
    references = whole_number("references", references, most=symbols.shape[-1])

    device = ris_to_bs.device
    phases, codes = (w.to(device, torch.complex128) for w in (schedule.phases, schedule.codes))
    incidence = torch.as_tensor(schedule.incidence, dtype=torch.complex128, device=device)
    overlap, code_grams = (
        phases.mH @ phases,
        einsum("ni,ik,il->nkl", incidence, codes.conj(), codes),
    )

    budget = _CPU_ENTRIES if is_readable(ris_to_bs) else LARGEST_FISHER
    at_once = max(1, budget // max(_fisher_entries(schedule), users * symbols.shape[-1]))
    return torch.cat(
        [
            _bound(overlap, code_grams, h.to(overlap), g.to(overlap), x.to(overlap), references)
            for h, g, x in zip(*(values.split(at_once) for values in truth), strict=True)
        ]
    )


def _fisher_entries(schedule: Schedule) -> int:
    elements, users = schedule.ris_elements, schedule.users
    border = elements * (users - 1) + users**2
    return schedule.num_ports * elements * (elements + border) + border**2


def _bound(
    overlap: Tensor, code_grams: Tensor, h: Tensor, g: Tensor, x: Tensor, references: int
) -> Tensor:
    """The bound (F,), from the blocks of the Fisher matrix in a, b and E.

    With O = `overlap` = Theta^H Theta, and W_n = `code_grams[n]` the sum of C[i]^H C[i] over the
    blocks that sound port n, a change of the cascade alone moves the signal by

        |dA X|² = sum conj(dc[n,r,k]) O[r,s] (W_n ∘ conj(X) X^T)[k,l] dc[n,s,l].

    Indices: f frame, n port, r and s element, k, l and u user, i and j of b, d column of E.
    """
    cascade = h.unsqueeze(-1) * g.unsqueeze(1)
    h, g = h * energy(h.mT, 1).rsqrt().unsqueeze(1), g * energy(g, 1).rsqrt().unsqueeze(-1)
    basis = _complement(g)
    weights = code_grams * (x.conj() @ x.mT).unsqueeze(1)

    weighted_g = g.conj().unsqueeze(1) @ weights
    aa = overlap * (weighted_g @ g.mT.unsqueeze(1))
    ab = einsum("fnrl,fslj->fnrsj", weighted_g, basis) * (overlap * h.unsqueeze(2)).unsqueeze(-1)
    pooled = einsum("fnrs,fnkl->frksl", overlap * h.conj().unsqueeze(-1) * h.unsqueeze(2), weights)
    bb = einsum("frki,frksl->frisl", basis.conj(), pooled)
    bb = einsum("frisl,fslj->frisj", bb, basis).flatten(3).flatten(1, 2)

    # (dA^H A)[k,u] = sum conj(dc[n,r,k]) response[n,r,k,u], and X_d^H = V^H L^H gives conj(L).
    response = code_grams.unsqueeze(1) * (overlap @ cascade).unsqueeze(-2)
    data = torch.linalg.qr(x[..., references:].mH, mode="r").R
    coupling = einsum("fnrku,fdk->fnrkud", response, data).flatten(-2)
    ae = einsum("frk,fnrke->fnre", g.conj(), coupling)
    be = (basis.mH @ einsum("fnr,fnrke->frke", h.conj(), coupling)).flatten(1, 2)
    mixing_gram = einsum("fnrk,fnrku->fku", cascade.conj(), response)
    eye = torch.eye(data.shape[1], dtype=x.dtype, device=x.device)
    ee = einsum("fku,cd->fkcud", mixing_gram, eye).flatten(3).flatten(1, 2)

    edge = torch.cat([ab.flatten(3), ae], -1)
    border = torch.cat([torch.cat([bb, be], 2), torch.cat([be.mH, ee], 2)], 1)
    return _inverse_trace(aa, edge, border, bb.shape[1]) / energy(cascade, 3)


def _complement(unit: Tensor) -> Tensor:
    """Orthonormal columns (..., K, K-1) orthogonal to unit vectors (..., K), by a reflection."""
    normal = torch.cat([unit[..., :1] + unit_phase(unit[..., :1]), unit[..., 1:]], -1)
    outer = normal.unsqueeze(-1) * normal.conj().unsqueeze(-2)
    return (identity_like(outer) - 2 * outer / energy(normal, 1)[..., None, None])[..., 1:]


def _inverse_trace(blocks: Tensor, edge: Tensor, border: Tensor, counted: int) -> Tensor:
    """The trace (F,) of [[blockdiag(blocks), edge], [edge^H, border]]^-1, by Schur's complement.

    The shapes are (F, N, Nr, Nr), (F, N, Nr, D) and (F, D, D). Of the border's D diagonal entries,
    only the first `counted` are summed.
    """
    block_root = _inverse_root(blocks, blocks)
    white_edge = block_root @ edge
    stacked = white_edge.flatten(1, 2)
    border_root = _inverse_root(border - stacked.mH @ stacked, border)
    spill = (block_root.mH @ white_edge).flatten(1, 2) @ border_root.mH
    return energy(block_root, 3) + energy(spill) + energy(border_root[..., :counted])


def _inverse_root(gram: Tensor, scale: Tensor) -> Tensor:
    """L^-1 with L L^H = gram, or NaN if gram is singular next to the diagonal of `scale`.

    `whitener` would load the diagonal, and so turn a singular matrix into a finite bound.
    """
    factor, info = torch.linalg.cholesky_ex(gram)
    clear = real_diagonal(factor).square() > _SMALLEST_PIVOT * real_diagonal(scale)
    factor = torch.where(((info == 0) & clear.all(-1))[..., None, None], factor, torch.nan)
    return torch.linalg.solve_triangular(factor, identity_like(gram), upper=False)
