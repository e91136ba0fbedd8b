"""How one time slice is made from the hopping and the vertex. docs/conventions.md has the formulas.

The fermion matrix is D = T − B, where T shifts τ → τ+1 and B is the slice. Either way of slicing has the determinant
of a matrix K + V in which K is diagonal on the waves and V has the model's own form. The kernel works with that matrix.
Below, a "step energy" is Δτ times a band's energy, and a "vertex" is a field of the vectors that multiply σ.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

SlicingName = Literal["linear", "exponential"]
Hop = Callable[[Tensor], Tensor]  # hop(psi) is the free slice times psi
Scatter = Callable[[Tensor, Tensor], Tensor]  # scatter(vertex, psi) is V psi

_SHORTEST_VERTEX = 1e-12  # a floor on a vector's length, which avoids 0/0 in ratios such as sinh(x)/x
_SMALLEST_DENOMINATOR = 1e-6  # K is infinite at θ = π and ε = 0; in the weight, 1/K of this size is as good as 0


def _length(vertex: Tensor) -> Tensor:
    return vertex.square().sum(0).clamp(min=_SHORTEST_VERTEX**2).sqrt()


class LinearSlicing:
    """B = 1 − Δτ ε − V, as in the paper. D is K + V itself."""

    error_order = 1  # the power of Δτ in the error of an average
    largest_step_energy = 1.0  # beyond it a free slice is negative, and an occupation can come out negative too
    keeps_vertex = True  # whether `kernel_vertex` leaves the vertex as it is, so that K + V is D
    log_factor_curvature = 0.0  # for a small vertex, `log_factor` is this times |vertex|²/2 on each site
    green_offset = 0.0  # G(iω,k) = −Δτ (D⁻¹ · `source_shift` − this)
    log_det_per_energy = 0.0  # the part of ∂ log det D / ∂(a step energy on one slice) that `hopping_weight` leaves out

    def free_slice(self, step_energies: Tensor) -> Tensor:
        """Return the eigenvalues of the slice B at φ = 0."""
        return 1 - step_energies

    def kinetic(self, shift: Tensor, step_energies: Tensor) -> Tensor:
        """Return the eigenvalues of K on the plane waves, where `shift` holds the eigenvalues exp(iθ) of T."""
        return shift - 1 + step_energies

    def kernel_vertex(self, vertex: Tensor) -> Tensor:
        """Return the vertex of the kernel's matrix K + V, given the model's own."""
        return vertex

    def log_factor(self, kernel_vertex: Tensor) -> float:
        """Return log det D − log det(K + V), up to a constant that does not depend on the field."""
        return 0.0

    def pull_back(self, vertex: Tensor, gradient: Tensor, n_flavors: int) -> Tensor:
        """Turn a `gradient` with respect to the kernel's vertex into one with respect to the model's `vertex`.

        The derivative of −n_flavors · `log_factor` is added on the way.
        """
        return gradient

    def apply_matrix(self, model: "SpinFermionModel", vertex: Tensor, psi: Tensor, dagger: bool) -> Tensor:
        """Return D ψ for the model's `vertex`, or D† ψ if `dagger` is set."""
        kinetic = model.kinetic_eigenvalues()
        return model.apply_table(kinetic.conj() if dagger else kinetic, psi) + model.apply_vertex(vertex, psi)

    def from_kernel(
        self, model: "SpinFermionModel", vertex: Tensor, psi: Tensor, image: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Turn a spinor `psi` and its `image` under K + V, with the kernel's `vertex`, into such a pair for D."""
        return psi, image

    def apply_slice(self, hop: Hop, scatter: Scatter, vertex: Tensor, psi: Tensor) -> Tensor:
        """Return B ψ on one time slice, or that of a matrix whose product over the slices has the same eigenvalues."""
        return hop(psi) - scatter(vertex, psi)

    def legs(self, model: "SpinFermionModel") -> tuple[Tensor, Tensor]:
        """Return the tables `out` and `into` of D⁻¹ = (its value at φ = 0) − out · (V − V (K + V)⁻¹ V) · into."""
        free = model.free_propagator()
        return free, free

    def source_shift(self, shift: Tensor) -> Tensor:
        """Return the table that stands to the right of D⁻¹ in G and in a current: 1, or `shift`, which is T."""
        return torch.ones_like(shift)

    def hopping_weight(self, *step_energies: np.ndarray) -> np.ndarray:
        """Return the weight in log det D of one or two changes of Δτ ε, which lead through two or three energies."""
        return np.array(1.0 if len(step_energies) == 2 else 0.0)


class ExponentialSlicing(LinearSlicing):
    """B = exp(−Δτ ε/2) exp(−V) exp(−Δτ ε/2), as in determinant Monte Carlo.

    exp(−V) = (1 − W)/(1 + W), where W = tanh(V/2) is again a vertex of the same form. So the kernel's vertex is 2W.
    """

    error_order = 2
    largest_step_energy = 3.0  # beyond it the fastest states decay within a slice, and do not feel the vertex
    keeps_vertex = False
    log_factor_curvature = 1.0
    green_offset = 0.5  # this makes G right to second order in Δτ
    log_det_per_energy = -1.0

    def free_slice(self, step_energies: Tensor) -> Tensor:
        return torch.exp(-step_energies)

    def kinetic(self, shift: Tensor, step_energies: Tensor) -> Tensor:
        free = self.free_slice(step_energies)
        denominator = shift + free
        denominator = torch.where(denominator.abs() < _SMALLEST_DENOMINATOR, _SMALLEST_DENOMINATOR, denominator)
        return 2 * (shift - free) / denominator

    def kernel_vertex(self, vertex: Tensor) -> Tensor:
        half_length = _length(vertex) / 2
        return vertex * (torch.tanh(half_length) / half_length)

    def log_factor(self, kernel_vertex: Tensor) -> float:
        return -2 * float(torch.log1p(kernel_vertex.square().sum(0) / -4).sum(dtype=torch.float64))

    def pull_back(self, vertex: Tensor, gradient: Tensor, n_flavors: int) -> Tensor:
        length = _length(vertex)
        tangent = torch.tanh(length / 2)
        across = 2 * tangent / length  # how `kernel_vertex` stretches a change at right angles to the vector
        along = 1 - tangent.square()  # how it stretches a change along the vector
        radial = (along - across) * (vertex * gradient).sum(0) / length.square() - n_flavors * across
        return (across * gradient).addcmul_(radial, vertex)

    def apply_matrix(self, model: "SpinFermionModel", vertex: Tensor, psi: Tensor, dagger: bool) -> Tensor:
        # D = shift − exp(−Δτ ε/2) exp(−V) exp(−Δτ ε/2), in which only the shift is not Hermitian.
        half_slice = model.free_slice().sqrt()
        shift = model.shift_eigenvalues()[None]
        even_part, odd_part = self.exponential_parts(vertex)
        hopped = model.apply_table(half_slice, psi)
        scattered = even_part * hopped - model.apply_vertex(odd_part, hopped)
        return model.apply_table(shift.conj() if dagger else shift, psi) - model.apply_table(half_slice, scattered)

    def from_kernel(
        self, model: "SpinFermionModel", vertex: Tensor, psi: Tensor, image: Tensor
    ) -> tuple[Tensor, Tensor]:
        # D = b^½ (1 + V/2)⁻¹ (K + V) (1 − K/2)⁻¹ b^½, where b is the free slice and V² is a number on each site.
        root = model.free_slice().sqrt()
        image = (image - model.vertex.apply(vertex / 2, image)) / (1 - vertex.square().sum(0) / 4)
        return model.apply_table((1 - model.kinetic_eigenvalues() / 2) / root, psi), model.apply_table(root, image)

    def apply_slice(self, hop: Hop, scatter: Scatter, vertex: Tensor, psi: Tensor) -> Tensor:
        # B has half a hop on each side. A product of slices is cyclic, so the two halves are taken as one.
        even_part, odd_part = self.exponential_parts(vertex)
        return hop(even_part * psi - scatter(odd_part, psi))

    def legs(self, model: "SpinFermionModel") -> tuple[Tensor, Tensor]:
        # They hold only 1/K. The shorter formula with (1 ± K/2) on both sides would lose all digits where K is large.
        root = model.free_slice().sqrt()
        return (1 / model.kinetic_eigenvalues() - 0.5) / root, model.free_propagator() * root

    def source_shift(self, shift: Tensor) -> Tensor:
        return shift

    def hopping_weight(self, *step_energies: np.ndarray) -> np.ndarray:
        # det D = det exp(−Δτ ε) · det(T exp(Δτ ε) − exp(−V)). The first factor gives `log_det_per_energy`. In the
        # second only the exponential changes, and its change gets exp(−Δτ ε/2) on either side.
        ends = step_energies[0] + step_energies[-1]
        return np.asarray(exponential_differences(*step_energies) * np.exp(-ends / 2))

    @staticmethod
    def exponential_parts(vertex: Tensor) -> tuple[Tensor, Tensor]:
        """Return the even and the odd part of exp(−V) = cosh|v| − V sinh|v|/|v|, where v is the `vertex`.

        The even part is a number on each site. The odd part is the vertex v sinh|v|/|v|, which is to be subtracted.
        """
        length = _length(vertex)
        return torch.cosh(length), vertex * (torch.sinh(length) / length)


SLICINGS: dict[str, LinearSlicing] = {"linear": LinearSlicing(), "exponential": ExponentialSlicing()}


def exponential_differences(*points: np.ndarray) -> np.ndarray:
    """The divided difference of exp at two or three points, which may coincide.

    It is the weight with which one or two small changes of a matrix, between these eigenvalues, enter its exponential.
    """
    # It is also the corner of the exponential of the matrix with the points on its diagonal and ones above them.
    diagonal = torch.from_numpy(np.stack(np.broadcast_arrays(*points), axis=-1))
    matrix = torch.diag_embed(diagonal) + torch.diag_embed(torch.ones_like(diagonal[..., 1:]), offset=1)
    return torch.linalg.matrix_exp(matrix)[..., 0, -1].numpy()
