"""How the boson couples to the fermions. The vertex V is the part of the fermion matrix that holds the field.

A coupling is one class here. Its fast action is one class in fermions/matrices.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_sfm.lattice import Lattice

CouplingName = Literal["spin", "nematic", "charge"]

_SPINS = 2  # up and down contribute alike to a determinant or a loop
_BANDS = 2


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
class Coupling(ABC):
    """The base of the couplings. Each scatters a fermion from k to k + Q, with a vertex that is linear in a field v.

    That field is the model's `vertex_field`. A table has the band on its first axis, and G stands for 1/K.

    Attributes:
        name: Its value of `model.coupling`.
        components: The numbers of components that φ may have. The first is the default.
        partners: For each band, the band into which its fermions are scattered.
        band_weights: The factor with which v shifts the energy of each band.
        needs_quarter_turn: Whether only the quarter turn that swaps the bands relates φ to −φ.
    """

    lattice: Lattice
    n_components: int

    name: ClassVar[CouplingName]
    components: ClassVar[tuple[int, ...]]
    partners: ClassVar[tuple[int, int]]
    band_weights: ClassVar[tuple[int, int]] = (0, 0)
    needs_quarter_turn: ClassVar[bool] = False

    @abstractmethod
    def scatter(self, vectors: Tensor, psi: Tensor) -> Tensor:
        """Return V ψ for a spinor in real space, given vectors v that already hold the sign exp(iQ·r)."""

    def apply(self, vectors: Tensor, psi: Tensor, sign: Tensor | None = None) -> Tensor:
        """Return V ψ for a spinor in real space. `sign` stands for exp(iQ·r), and is the lattice's by default."""
        sign = vectors.new_tensor(self.lattice.stagger()) if sign is None else sign
        return self.scatter(sign * vectors, psi)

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

    @property
    def channels(self) -> list[tuple[int, int]]:
        """The pairs of bands that the vertex joins, each pair once."""
        return [(band, partner) for band, partner in enumerate(self.partners) if band <= partner]

    @property
    def joins_bands(self) -> bool:
        """Whether a fermion changes its band when it is scattered."""
        return self.partners[0] != 0

    @property
    def driven_mode(self) -> tuple[int, int] | None:
        """The indices of qx and qy of the static mode of φ on which the bands' mean densities push, if they do."""
        if not any(self.band_weights):
            return None
        return self.lattice.Q[0] * self.lattice.Lx // 2, self.lattice.Q[1] * self.lattice.Ly // 2

    def scattered(self, table: Tensor) -> Tensor:
        """Give each band the table of its partner at k + Q, which is where the vertex takes it."""
        return self.lattice.shift_by_q(table[list(self.partners)])

    def _channel_tables(self, table: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(table[band], self.lattice.shift_by_q(table[partner])) for band, partner in self.channels]

    def uniform_log_determinant(self, kinetic: Tensor, uniform: np.ndarray) -> float:
        """Return log |det(K + V) / det K| for the table K, if v is the vector `uniform` on every site."""
        # Such a field joins each wave to just one other, so the determinant is a product of 2 × 2 ones.
        square = float(uniform @ uniform)
        logs = [(1 - square / (here * there)).abs().log().sum() for here, there in self._channel_tables(kinetic)]
        return _SPINS * float(sum(logs)) / len(logs)  # a channel within one band counts each pair of waves twice

    def loop(self, kinetic: Tensor) -> Tensor:
        """Return the fermions' loop between two vertices, over their distance in τ, x and y, given the table K.

        Its Fourier transform is the bubble: the sum over the bands and k of G(k) times its partner's G(k + Q + q).
        """
        # The real part is the mean over both twists.
        pairs = self._channel_tables(1 / kinetic)
        loops = [(torch.fft.fftn(here) * torch.fft.ifftn(there)).real for here, there in pairs]
        return _BANDS * torch.stack(loops).mean(0)


class SpinCoupling(Coupling):
    """The vertex V = exp(iQ·r) v·σ, which acts on the spin and takes a fermion to the other band."""

    name = "spin"
    components = (3, 2, 1)
    partners = (1, 0)

    def scatter(self, vectors: Tensor, psi: Tensor) -> Tensor:
        return spin_product(self.spin_vector(vectors), psi.flip(-5))


class DensityCoupling(Coupling):
    """The base of a vertex V = exp(iQ·r) w v, which is a potential with the weight w in each band."""

    components = (1,)
    partners = (0, 1)

    def weights_like(self, table: Tensor) -> Tensor:
        """Return the `band_weights` with the shape (2, 1, 1, 1), on the device and in the precision of a table."""
        return table.real.new_tensor(self.band_weights).view(_BANDS, 1, 1, 1)

    def scatter(self, vectors: Tensor, psi: Tensor) -> Tensor:
        return (self.weights_like(vectors) * vectors)[:, None] * psi

    def uniform_log_determinant(self, kinetic: Tensor, uniform: np.ndarray) -> float:
        if any(self.lattice.Q):
            return super().uniform_log_determinant(kinetic, uniform)
        return _SPINS * float((1 + float(uniform[0]) * self.weights_like(kinetic) / kinetic).abs().log().sum())


class NematicCoupling(DensityCoupling):
    """φ couples to n_x − n_y, the difference of the bands' densities."""

    name = "nematic"
    band_weights = (1, -1)
    needs_quarter_turn = True


class ChargeCoupling(DensityCoupling):
    """φ couples to the total density n_x + n_y, as a phonon does."""

    name = "charge"
    band_weights = (1, 1)


COUPLINGS: dict[str, type[Coupling]] = {kind.name: kind for kind in (SpinCoupling, NematicCoupling, ChargeCoupling)}
