"""How the boson couples to the fermions. The vertex V is the part of the fermion matrix that holds the field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torch_sfm.lattice import Lattice
from torch_sfm.model.gradients import SMALL_FIELD, autograd_gradient

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

_SPINS = 2  # up and down contribute alike to a determinant or a loop


def spin_product(vector: Tensor, psi: Tensor) -> Tensor:
    """Return (vector · σ) ψ. `vector` has x, y and z on its first axis, and `psi` has spin on the fourth from last."""
    up, down = psi.unbind(-4)
    raising = torch.complex(vector[0], vector[1])
    return torch.stack([vector[2] * up + raising.conj() * down, raising * up - vector[2] * down], dim=-4)


def spin_bilinear(left: Tensor, right: Tensor) -> Tensor:
    """Return Re left† σ right on every site, which is the derivative of Re left† (vector · σ) right by the vector."""
    left_up, left_down = left.conj().unbind(-4)
    up, down = right.unbind(-4)
    raised = left_up * down
    lowered = left_down * up
    return torch.stack([(raised + lowered).real, (raised - lowered).imag, (left_up * up - left_down * down).real])


@dataclass(frozen=True)
class SpinCoupling:
    """The vertex V = exp(iQ·r) v·σ, which scatters a fermion from k in one band to k + Q in the other.

    The vectors v are the model's `vertex_field`. In the tables below, Gx and Gy are the free propagators 1/K.
    """

    lattice: Lattice
    n_components: int

    @property
    def spin_axes(self) -> slice:
        """The slice of (σx, σy, σz) that φ couples to: σz for one component, σx and σy for two, or all three."""
        return slice(2, 3) if self.n_components == 1 else slice(0, self.n_components)

    def spin_vector(self, vectors: Tensor) -> Tensor:
        """Return a field as vectors (x, y, z) in spin space, with zeros for the components that it lacks."""
        if self.n_components == 3:
            return vectors
        missing_before = self.spin_axes.start
        missing_after = 3 - self.spin_axes.stop
        # `pad` takes a pair of widths for each axis, starting from the last: y, x, τ and then the components.
        return nn.functional.pad(vectors, (0, 0, 0, 0, 0, 0, missing_before, missing_after))

    def apply(self, vectors: Tensor, psi: Tensor, sign: Tensor | None = None) -> Tensor:
        """Return V ψ for a spinor in real space. `sign` stands for exp(iQ·r), and is the lattice's by default."""
        sign = vectors.new_tensor(self.lattice.stagger()) if sign is None else sign
        return spin_product(sign * self.spin_vector(vectors), psi.flip(-5))

    def uniform_log_determinant(self, kinetic: Tensor, squared_length: float) -> float:
        """Return log |det(K + V) / det K| for vectors v that are the same everywhere, given the table K and v²."""
        # Such a field joins only k in band x to k + Q in band y, so the determinant is a product of 2 × 2 ones.
        pairs = kinetic[0] * self.lattice.shift_by_q(kinetic[1])
        return _SPINS * float((1 - squared_length / pairs).abs().log().sum())

    def loop(self, kinetic: Tensor) -> Tensor:
        """Return the fermions' loop between two vertices, over their distance in τ, x and y, given the table K.

        Its Fourier transform is the bubble, Σ Gx(k) Gy(k + Q + q) over spin and k.
        """
        gx, gy = 1 / kinetic
        # The real part is the mean over both twists.
        return _SPINS * (torch.fft.fftn(gx) * torch.fft.ifftn(self.lattice.shift_by_q(gy))).real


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

    def field(self, phi: Tensor) -> Tensor:
        """Return the field that the kernel is given in place of φ."""
        return phi if self.is_plain else self.model.slices.kernel_vertex(self.model.vertex_field(phi))

    def action(self, field: Tensor) -> float:
        """Return the term that makes up for the difference between det D and det(K + V), given the kernel's `field`."""
        return -self.model.n_flavors * self.model.slices.log_factor(field)

    def pull_back(self, phi: Tensor, gradient: Tensor) -> Tensor:
        """Turn a `gradient` with respect to the kernel's field into one with respect to φ, by the chain rule.

        The derivative of `action` is added on the way.
        """
        if self.is_plain:
            return gradient
        model = self.model
        phi = phi.to(gradient.dtype)
        gradient = model.slices.pull_back(model.vertex_field(phi).to(phi.dtype), gradient, model.n_flavors)
        if self.is_own:
            return autograd_gradient(model.vertex_field, phi, gradient)
        return model.vertex_field(gradient)  # the built-in map only multiplies, so it is its own transpose

    def site_couplings(self) -> Tensor:
        """Return the ratio of the model's vertex field to φ on each site, for a small φ: shape (L, Ly)."""
        small = torch.zeros(self.model.field_shape, dtype=torch.float64, device=self.model.device)
        small[0] = SMALL_FIELD
        change = self.model.vertex_field(small) - self.model.vertex_field(-small)
        return change[0].mean(0) / (2 * SMALL_FIELD)
