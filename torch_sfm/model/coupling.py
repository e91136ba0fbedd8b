"""How the boson couples to the fermions. The vertex V is the part of the fermion matrix that holds the field."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_sfm.lattice import Lattice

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
