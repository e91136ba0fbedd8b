"""What the Schur complement needs from a kernel."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sfm.model import SpinFermionModel, lattice


class Sandwich(NamedTuple):
    """The operator diagonal + after · V · middle · V · before; with no middle, a single V.

    Each part is a table in the kernel's layout.
    """

    after: Tensor
    middle: Tensor | None
    before: Tensor
    diagonal: Tensor | None = None


class ForceTerm(NamedTuple):
    """It adds −2 Re z† δT x to the change of the action, where T = 1 + operator."""

    x: Tensor
    t_x: Tensor
    z: Tensor
    t_dagger_z: Tensor


class Fourier:
    """Transforms of the boson field for a force, in the model's precision, with a scale for each mode.

    Modes and scales are in double precision, as pairs of real numbers.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        return torch.view_as_real(lattice.to_modes(field)) * scale

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        return lattice.from_modes(torch.view_as_complex((modes * scale).to(self.model.dtype)))


class Kernel(Fourier, ABC):
    """Applies the vertex V = coupling · φ·σ to spinors of one band that live in Fourier space.

    V lacks the sign (−1)^(x+y) here: band y is shifted by Q instead. The antiperiodic twist commutes
    with V, so it never appears. Spinors and tables are complex tensors in a layout of the kernel's
    choice, in which they broadcast against each other.
    """

    name: str

    def __init__(self, model: SpinFermionModel, restart: int, max_iterations: int) -> None:
        super().__init__(model)
        self.restart, self.max_iterations = restart, max_iterations

    @abstractmethod
    def pack(self, spinor: Tensor) -> Tensor:
        """From shape (2, N, L, L), in FFT order, to the kernel's layout and precision."""

    @abstractmethod
    def unpack(self, spinor: Tensor) -> Tensor: ...

    @abstractmethod
    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        """From shape (N, L, L) to the kernel's layout, which may have spare places to pad."""

    @abstractmethod
    def set_field(self, phi: Tensor) -> None: ...

    @abstractmethod
    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        """Write operator · spinor into `out`, and return it."""

    @abstractmethod
    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """(1 + deviation)⁻¹ source by GMRES, and the iterations taken."""

    @abstractmethod
    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        """∂/∂φ of Re left† · operator · right at fixed tables, for an operator with a middle."""

    @abstractmethod
    def noise(self, generator: torch.Generator) -> Tensor:
        """A spinor of complex normal numbers."""

    @abstractmethod
    def squared_norm(self, spinor: Tensor) -> float:
        """Summed in double precision."""

    @abstractmethod
    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        """Overwrite the tables around the middle, Gy, so that the operator is SchurComplement's E."""

    @abstractmethod
    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        """∂/∂m² of −2 Re z† T x − 2 · flavors · Σ log|S̄|, at fixed x and z."""
