"""The model's boson action and vertex in the form that samplers and kernels use.

The built-in parts have gradients that are written by hand. A part that a subclass overrides gets autograd's.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.model.lattice import SPACETIME
from torch_sfm.model.spin_fermion import SpinFermionModel

_SMALL_FIELD = 1e-4  # derivatives at φ = 0 are taken over this distance, in double precision


def autograd_gradient(function: Callable[[Tensor], Tensor], phi: Tensor, weights: Tensor | None = None) -> Tensor:
    """∂/∂φ of a number function(φ), or of Σ weights · function(φ) for a field."""
    with torch.enable_grad():
        phi = phi.detach().requires_grad_()
        value = function(phi)
        if not value.requires_grad:
            return torch.zeros_like(phi)
        (gradient,) = torch.autograd.grad(value, phi, None if weights is None else weights.to(value.dtype))
    return gradient


class BosonAction:
    """S_B = ½ Σ eigenvalues · |φ̂|² + rest(φ). The first part costs a sampler nothing, as it works with the modes."""

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model
        self.is_own = model.overrides("boson_action", "local_action", "quartic_action", "quartic_gradient")
        self.has_rest = self.is_own or model.u != 0 or model.r_map is not None

    def eigenvalues(self) -> Tensor:
        """Over the modes of `to_modes`. A user's own action is left whole, in the rest."""
        eigenvalues = self.model.boson_eigenvalues()[..., : self.model.L // 2 + 1]
        return torch.zeros_like(eigenvalues) if self.is_own else eigenvalues

    def rest(self, phi: Tensor) -> float:
        if not self.has_rest:
            return 0.0
        return float(self.model.boson_action(phi) if self.is_own else self.model.local_action(phi))

    def rest_gradient(self, phi: Tensor) -> Tensor:
        if self.is_own:
            return autograd_gradient(self.model.boson_action, phi.double()).to(phi.dtype)
        gradient = self.model.quartic_gradient(phi)
        if self.model.r_map is not None:
            gradient += self.model.dtau * phi.new_tensor(self.model.r_map) * phi
        return gradient

    def curvature(self) -> Tensor:
        """The second derivative of S_B at φ = 0 for each mode, of shape (N, L, L). Maps enter by their mean.

        A user's own terms are taken as they act on the first component at the first site.
        """
        model = self.model
        curvature = model.boson_eigenvalues()
        if model.r_map is not None:
            curvature = curvature + model.dtau * float(model.r_map.mean())
        if self.is_own:
            spike = curvature.new_zeros(model.field_shape)
            spike[0, 0, 0, 0] = _SMALL_FIELD
            up, down = (autograd_gradient(model.boson_action, sign * spike)[0] for sign in (1, -1))
            response = torch.fft.fftn((up - down) / (2 * _SMALL_FIELD), dim=SPACETIME).real
            first_site = 0 if model.r_map is None else float(model.r_map[0, 0] - model.r_map.mean())
            curvature = response - model.dtau * first_site
        return curvature


class KernelVertex:
    """The vertex of the kernel's matrix K + V, which is `coupling` times `field(φ)`.

    In the paper's model that field is φ itself, and nothing needs to be mapped.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model
        self.is_own = model.overrides("vertex_field")
        self.is_plain = model.slicing == "linear" and model.g_map is None and not self.is_own
        self.coupling = model.coupling if self.is_plain else 1.0

    def field(self, phi: Tensor) -> Tensor:
        return phi if self.is_plain else self.model.slices.kernel_vertex(self.model.vertex_field(phi))

    def action(self, field: Tensor) -> float:
        """What the action gains because det D is not quite det(K + V), given the result of `field`."""
        return -self.model.n_flavors * self.model.slices.log_factor(field)

    def pull_back(self, phi: Tensor, gradient: Tensor) -> Tensor:
        """∂/∂φ of `action`, and of an action whose `gradient` in the field is given."""
        if self.is_plain:
            return gradient
        model, phi = self.model, phi.to(gradient.dtype)
        gradient = model.slices.pull_back(model.vertex_field(phi).to(phi.dtype), gradient, model.n_flavors)
        if self.is_own:
            return autograd_gradient(model.vertex_field, phi, gradient)
        return model.vertex_field(gradient)  # the built-in map only multiplies, so it is its own transpose

    def site_couplings(self) -> Tensor:
        """The vertex over φ for a small field, on each site: shape (L, L)."""
        small = torch.zeros(self.model.field_shape, dtype=torch.float64, device=self.model.device)
        small[0] = _SMALL_FIELD
        change = self.model.vertex_field(small) - self.model.vertex_field(-small)
        return change[0].mean(0) / (2 * _SMALL_FIELD)
