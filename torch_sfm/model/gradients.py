"""Gradients of a user's own functions of the field, and the checks that these functions can be sampled."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.errors import require

SMALL_FIELD = 1e-4  # derivatives at φ = 0 are taken over this distance, in double precision
_STEP = 1e-3  # the step of the finite differences that a gradient is compared with
_SLOPE_ERROR = 1e-3  # how far they may differ from it, as a share of the typical slope along a random direction


def autograd_gradient(function: Callable[[Tensor], Tensor], phi: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the derivative of function(φ) with respect to φ, by automatic differentiation.

    If the function gives a whole field, `weights` must be given, and Σ weights · function(φ) is differentiated.
    """
    with torch.enable_grad():
        phi = phi.detach().requires_grad_()
        value = function(phi)
        if not value.requires_grad:  # the function does not depend on φ
            return torch.zeros_like(phi)
        (gradient,) = torch.autograd.grad(value, phi, None if weights is None else weights.to(value.dtype))
    return gradient


def check_result(name: str, result: object, shape: tuple[int, ...]) -> None:
    """Raise SettingError unless what the method `name` returned is a real, finite tensor of this shape."""
    wanted = f"of the shape of φ, {shape}" if shape else "a single number"
    is_real = isinstance(result, Tensor) and result.is_floating_point() and bool(result.isfinite().all())
    require(
        is_real and getattr(result, "shape", None) == shape, f"{name} must return a real and finite tensor, {wanted}"
    )


def check_gradient(
    name: str, function: Callable[[Tensor], Tensor], gradient: Tensor, phi: Tensor, direction: Tensor, source: str
) -> None:
    """Raise SettingError unless the `gradient` of a function at φ gives its finite difference along `direction`.

    For the message, `name` is what the function is called, and `source` is what has computed its gradient.
    """
    slope = float(function(phi + _STEP * direction) - function(phi - _STEP * direction)) / (2 * _STEP)
    require(
        abs(slope - float((gradient * direction).sum())) <= _SLOPE_ERROR * float(gradient.norm()),
        f"{source} does not give the gradient of {name}: check its factors, and write it with smooth torch operations "
        "on φ, without float(), .item(), .detach(), numpy or random numbers",
    )
