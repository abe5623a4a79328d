"""A Gaussian vector as a function of its white noise and of the scales in its precision.

With S = diag(scales), the precision is P = S H S + Λ = L Lᵀ, and the value is L⁻ᵀ (L⁻¹ b + w).
Autograd's general rules for the factor and the solves make many passes over matrices, on which
chains would spend most of their time. The rule here for the scales alone makes fewer. It gives
no second derivatives.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def conditional_value(
    scales: Tensor, shift: Tensor, white: Tensor, data_precision: Tensor, prior_precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the value and −log det L, which is its log Jacobian by the white noise.

    Args:
        scales: The diagonal of S.
        shift: The vector b, which is the precision times the mean.
        white: The white noise w.
        data_precision: The constant matrix H.
        prior_precision: The constant diagonal of Λ.
    """
    return _ConditionalValue.apply(scales, shift, white, data_precision, prior_precision)[:2]


class _ConditionalValue(torch.autograd.Function):
    """Beside the results of `conditional_value`, it returns L and L⁻¹ b for its backward pass."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scales: Tensor, shift: Tensor, white: Tensor, data: Tensor, prior: Tensor
    ) -> tuple[Tensor, ...]:
        precision = torch.addcmul(prior.diag(), data * scales, scales[:, None])
        lower, _ = torch.linalg.cholesky_ex(precision)
        white_mean = torch.linalg.solve_triangular(lower, shift[:, None], upper=False)
        value = torch.linalg.solve_triangular(lower.T, white_mean + white[:, None], upper=True)
        return value[:, 0], -lower.diagonal().log().sum(), lower, white_mean[:, 0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        scales, _, white, data, _ = inputs
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(scales, white, data, *output[2:])

    @staticmethod
    def backward(
        ctx: Any, by_value: Tensor, by_log_jacobian: Tensor, *_: Tensor
    ) -> tuple[Any, ...]:
        """Use dL = L Φ(L⁻¹ dP L⁻ᵀ), where Φ keeps the lower triangle and halves its diagonal.

        With u = L⁻¹ `by_value` and c = `by_log_jacobian`, the noise and the Jacobian then have the
        gradient −L⁻ᵀ (Φ(w uᵀ) + c I / 2) L⁻¹ by P. A product with Φ(w uᵀ) is a running sum.
        """
        scales, white, data, lower, white_mean = ctx.saved_tensors
        identity = torch.eye(len(scales), dtype=lower.dtype, device=lower.device)
        inverse = torch.linalg.solve_triangular(lower.T, identity, upper=True).T
        by_white = inverse @ by_value
        by_shift = by_white @ inverse
        mean = white_mean @ inverse
        through_mean = by_shift * ((scales * mean) @ data) + mean * ((scales * by_shift) @ data)

        sums = white[:, None] * (by_white[:, None] * inverse).cumsum(0)
        diagonal = (by_log_jacobian - white * by_white) / 2
        weighted = (inverse.T @ sums.addcmul(diagonal[:, None], inverse)) * data
        through_root = weighted @ scales + scales @ weighted
        return -(through_mean + through_root), by_shift, by_white, None, None
