"""The field that the kernel is given in place of φ, and the way of a gradient back from it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.model.gradients import SMALL_FIELD, autograd_gradient
from torch_sfm.model.terms.action import background_terms

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel


class KernelVertex:
    """Translates between φ and the field that the kernel, the fast code behind the fermion solves, is given.

    The kernel knows only matrices K + V in which V is made of `coupling` times a field. In the paper's model that field
    is φ itself, and `is_plain` is true. With a map of g, exponential slices or a user's own vertex, it is `field(φ)`.
    """

    def __init__(self, model: "SpinFermionModel") -> None:
        self.model = model
        self.is_own = model.overrides("vertex_field")
        self.is_plain = model.slices.keeps_vertex and model.g_map is None and not self.is_own
        self.coupling = model.coupling if self.is_plain else 1.0
        # With exponential slices det D holds a factor exp(−tr V / 2) that det(K + V) lacks. It cancels the background.
        self._cancelled = background_terms(model) if model.slices.log_det_per_energy else []

    def field(self, phi: Tensor) -> Tensor:
        """Return the field that the kernel is given in place of φ."""
        return phi if self.is_plain else self.model.slices.kernel_vertex(self.model.vertex_field(phi))

    def action(self, phi: Tensor, field: Tensor) -> float:
        """Return the term that makes up for the difference between det D and det(K + V), given φ and its `field`."""
        cancelled = sum(float(term.value(self.model, phi)) for term in self._cancelled)
        return -self.model.n_flavors * self.model.slices.log_factor(field) - cancelled

    def pull_back(self, phi: Tensor, gradient: Tensor) -> Tensor:
        """Turn a `gradient` with respect to the kernel's field into one with respect to φ, by the chain rule.

        The derivative of `action` is added on the way.
        """
        if self.is_plain:
            return gradient
        model = self.model
        phi = phi.to(gradient.dtype)
        gradient = model.slices.pull_back(model.vertex_field(phi).to(phi.dtype), gradient, model.n_flavors)
        # The built-in map only multiplies, so it is its own transpose.
        gradient = autograd_gradient(model.vertex_field, phi, gradient) if self.is_own else model.vertex_field(gradient)
        for term in self._cancelled:
            gradient = gradient - term.gradient(model, phi)
        return gradient

    def site_couplings(self) -> Tensor:
        """Return the ratio of the model's vertex field to φ on each site, for a small φ: shape (L, Ly)."""
        small = torch.zeros(self.model.field_shape, dtype=torch.float64, device=self.model.device)
        small[0] = SMALL_FIELD
        change = self.model.vertex_field(small) - self.model.vertex_field(-small)
        return change[0].mean(0) / (2 * SMALL_FIELD)
