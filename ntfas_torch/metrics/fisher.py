"""The Fisher matrix of the cascade, and the trace of its inverse.

Element r adds the outer product of h_r (column r of H) and g_r (row r of G) to the cascade. With
both at unit norm, and the columns of B_r an orthonormal basis of what is orthogonal to g_r, every
small change of that product is

    dc[n,r,k] = a[n,r] g_r[k] + h_r[n] (B_r b_r)[k],    with |dc|² = |a|² + |b|².

These coordinates leave out the factor that h_r and g_r share, so their Fisher matrix is regular,
and the bound is the trace of its inverse over a and b. The data X_d = L V, where V has orthonormal
rows, can have the same effect on Y as such a change only through dX_d = E V. So the matrix E, which
is at most K x K, takes the place of all the unknown symbols in the Fisher matrix.

Two ports are coupled only through b and E. Two elements with orthogonal columns of Theta are
coupled only through E. So the elements fall into Q groups of Z elements each: one group for each
element if all columns of Theta are orthogonal, and otherwise a single group.

Indices: f frame, q group, n port, p slot, r and s element, k, l and u user, i and j of b, d column
of E.
"""

from typing import NamedTuple

import torch
from torch import Tensor, einsum

from ntfas_torch.linalg import energy, identity_like, real_diagonal, unit_phase

_SMALLEST_PIVOT = 1e-12
"""A Cholesky pivot below this share of its diagonal entry is mostly rounding error."""


class Sounding(NamedTuple):
    """What the Fisher matrix needs of a schedule."""

    phases: Tensor  # Theta (P, Nr)
    visible: Tensor  # Theta, minus its mean over the slots if an unknown D absorbs that mean
    overlap: Tensor  # (Q, Z, Z), the blocks on the diagonal of visible^H visible
    code_grams: Tensor  # W (N, K, K), the sum of C[i]^H C[i] over the blocks that sound port n
    unknown_direct: bool


def relative_bound(
    sounding: Sounding, references: int, h: Tensor, g: Tensor, x: Tensor, direct: Tensor
) -> Tensor:
    """The bound (F,) on |error|² / |cascade|², at a noise variance of 1."""
    phases, visible, overlap, code_grams, unknown_direct = sounding
    cascade = h.unsqueeze(-1) * g.unsqueeze(1)
    phi = einsum("pr,fnrk->fnpk", phases, cascade) + direct.unsqueeze(2)
    weights = code_grams * (x.conj() @ x.mT).unsqueeze(1)
    # The QR factorisation X_d^H = V^H L^H gives conj(L). The entry of the Fisher matrix between a
    # change dc of the cascade and E is then conj(dc) response[k,u,d] seen[u].
    data = torch.linalg.qr(x[..., references:].mH, mode="r").R
    response = code_grams.unsqueeze(-1) * data.mT[:, None, :, None]
    seen = einsum("pr,fnpu->fnru", visible.conj(), phi).unflatten(2, overlap.shape[:2])

    h = (h * energy(h.mT, 1).rsqrt().unsqueeze(1)).unflatten(2, overlap.shape[:2]).transpose(1, 2)
    g = (g * energy(g, 1).rsqrt().unsqueeze(-1)).unflatten(1, overlap.shape[:2])
    basis = _complement(g)
    ae = einsum("fqrk,fnkud->fqnrud", g.conj(), response) * seen.transpose(1, 2).unsqueeze(-1)
    be = einsum("fqnr,fnqru,nku->fqrku", h.conj(), seen, code_grams)
    be = basis.mH @ (be.unsqueeze(-1) * data.mT[:, None, None, :, None]).flatten(-2)
    mixing_gram = (code_grams * (phi.mH @ phi)).sum(1)
    # The symbols of a user with no path affect nothing. A 1 keeps the matrix invertible.
    mixing_gram = mixing_gram + torch.diag_embed(real_diagonal(mixing_gram) == 0)
    ee = einsum("fku,cd->fkcud", mixing_gram, identity_like(data.mT)).flatten(3).flatten(1, 2)

    channel_blocks = _channel_blocks(overlap, weights, h, g, basis)
    trace, mimicked, errors = _eliminate(*channel_blocks, ae.flatten(-2), be.flatten(2, 3))
    if unknown_direct:  # D is coupled only to E, because the visible Theta has zero mean
        de = (response * phi.sum(2)[:, :, None, :, None]).flatten(-2)
        white = (_inverse_root(len(phases) * weights) @ de).flatten(1, 2)
        mimicked = mimicked + white.mH @ white
    symbol_root = _inverse_root(ee - mimicked, ee)
    return (trace + energy(errors @ symbol_root.mH)) / energy(cascade, 3)


def _channel_blocks(
    overlap: Tensor, weights: Tensor, h: Tensor, g: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks aa (F, Q, N, Z, Z), ab (F, Q, N, Z, Z(K-1)) and bb (F, Q, Z(K-1), Z(K-1)) of

    |dA X|² = sum conj(dc[n,r,k]) overlap[r,s] weights[n,k,l] dc[n,s,l].
    """
    weighted_g = einsum("fqrk,fnkl->fqnrl", g.conj(), weights)
    aa = overlap.unsqueeze(1) * einsum("fqnrl,fqsl->fqnrs", weighted_g, g)
    reach = overlap.unsqueeze(1) * h.unsqueeze(-2)
    ab = einsum("fqnrl,fqslj->fqnrsj", weighted_g, basis) * reach.unsqueeze(-1)
    pooled = einsum("fqnrs,fnkl->fqrksl", h.conj().unsqueeze(-1) * reach, weights)
    bb = einsum("fqrki,fqrksl->fqrisl", basis.conj(), pooled)
    bb = einsum("fqrisl,fqslj->fqrisj", bb, basis)
    return aa, ab.flatten(-2), bb.flatten(-2).flatten(2, 3)


def _eliminate(
    aa: Tensor, ab: Tensor, bb: Tensor, ae: Tensor, be: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """trace(J^-1), C^H J^-1 C and J^-1 C, by Schur's complement.

    J is the Fisher matrix of a and b in all groups, and C = [ae; be] its coupling to E.
    """
    a_root = _inverse_root(aa)
    white_b, white_e = a_root @ ab, a_root @ ae
    stacked_b, stacked_e = white_b.flatten(2, 3), white_e.flatten(2, 3)
    b_root = _inverse_root(bb - stacked_b.mH @ stacked_b, bb)
    spill = (a_root.mH @ white_b).flatten(2, 3) @ b_root.mH
    rest_e = b_root @ (be - stacked_b.mH @ stacked_e)
    white = torch.cat([stacked_e, rest_e], 2).flatten(1, 2)
    solved = [(a_root.mH @ white_e).flatten(2, 3) - spill @ rest_e, b_root.mH @ rest_e]
    trace = energy(a_root, 4) + energy(spill, 3) + energy(b_root, 3)
    return trace, white.mH @ white, torch.cat(solved, 2).flatten(1, 2)


def _complement(unit: Tensor) -> Tensor:
    """Orthonormal columns (..., K, K-1) orthogonal to unit vectors (..., K), by a reflection."""
    normal = torch.cat([unit[..., :1] + unit_phase(unit[..., :1]), unit[..., 1:]], -1)
    outer = normal.unsqueeze(-1) * normal.conj().unsqueeze(-2)
    return (identity_like(outer) - 2 * outer / energy(normal, 1)[..., None, None])[..., 1:]


def _inverse_root(gram: Tensor, scale: Tensor | None = None) -> Tensor:
    """L^-1 with L L^H = gram, or NaN if gram is singular relative to the diagonal of `scale`.

    `whitener` would load the diagonal, and so turn a singular matrix into a finite bound.
    """
    factor, info = torch.linalg.cholesky_ex(gram)
    floor = _SMALLEST_PIVOT * real_diagonal(gram if scale is None else scale)
    clear = (info == 0) & (real_diagonal(factor).square() > floor).all(-1)
    factor = torch.where(clear[..., None, None], factor, torch.nan)
    return torch.linalg.solve_triangular(factor, identity_like(gram), upper=False)
