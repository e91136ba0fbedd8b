"""What the Schur complement needs from a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.model import SpinFermionModel, lattice
from torch_sfm.model.parts import KernelVertex

LONGEST_BASIS = 200  # of Arnoldi's method; beyond it, Gram-Schmidt and the memory cost too much

# For Recurrence.oldest. csrc/krylov.h has the same numbers.
_SHORT_WINDOW = 2  # E's Hessenberg matrix is nearly tridiagonal unless its spectrum has outliers
_SHORT_STEPS = 14  # an easy problem is solved by then
_FAST_DECAY = 0.5  # the most of a unit vector that E turns into a new direction, in an easy problem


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


class TraceTables(NamedTuple):
    """The parts of Tr E that do not depend on the field, in the kernel's layouts."""

    self_energy: Tensor
    gy_sites: Tensor  # Gy in real space, as `Kernel.site_table` gives it


class Slopes(NamedTuple):
    """The derivatives of an action, which depends on the field both directly and through the gap m²."""

    field: Tensor  # ∂/∂φ at fixed m²
    gap: float  # ∂/∂m²


class Recurrence(NamedTuple):
    """The numbers of Arnoldi's method, which `Kernel.arnoldi` fills in. The m-th basis vector is called v_m."""

    columns: np.ndarray  # row m holds the weights with which the basis adds up to E v_m
    at_minus_one: np.ndarray  # v_m is a polynomial of E times v_0, and this is that polynomial's value at −1
    enough: np.ndarray  # for each m, the size of that value at which to stop

    def oldest(self, new: int) -> int:
        """The index of the oldest vector that v_new is set at right angles to.

        While the problem is easy, the two before it are as good as all of them, and cost half as much.
        From the first sign that it is hard, no further vector is left out.
        """
        easy = 1
        while easy < min(new, _SHORT_STEPS) and self.columns[easy - 1, easy] < _FAST_DECAY:
            easy += 1
        return max(easy - _SHORT_WINDOW, 0)


class Fourier:
    """Transforms of the boson field for a force, in the model's precision, with a scale for each mode.

    Modes and scales are in double precision, as pairs of real numbers.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model

    def sharing_the_machine(self) -> AbstractContextManager[None]:
        """A context for a long run, in which a kernel may fit its threads to the load of other programs."""
        return nullcontext()

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        return torch.view_as_real(lattice.to_modes(field)) * scale

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        return lattice.from_modes(torch.view_as_complex((modes * scale).to(self.model.dtype)))


class Kernel(Fourier, ABC):
    """Applies the vertex V = coupling · φ·σ to spinors of one band that live in Fourier space.

    Its field φ is that of KernelVertex, which is the boson's own only in the paper's model.
    V lacks the sign (−1)^(x+y) here: band y is shifted by Q instead. The antiperiodic twist commutes
    with V, so it never appears. Spinors and tables are complex tensors in a layout of the kernel's
    choice, in which they broadcast against each other.
    """

    name: str

    def __init__(self, model: SpinFermionModel, restart: int, max_iterations: int) -> None:
        super().__init__(model)
        self.restart, self.max_iterations = restart, max_iterations
        self.coupling = KernelVertex(model).coupling
        self._basis: Tensor | None = None

    @property
    @abstractmethod
    def spinor_shape(self) -> tuple[int, ...]: ...

    def basis(self, size: int, keep: int = 0) -> Tensor:
        """Room for at least `size` spinors in a row. All solvers share it, since it is most of a run's memory.

        If it has to grow, its first `keep` spinors are carried over.
        """
        if self._basis is None or len(self._basis) < size:
            old, self._basis = self._basis if keep else None, None
            # Twice what is asked for makes growing rare. On a CPU, memory that is never written costs nothing.
            shape, dtype = (2 * size, *self.spinor_shape), self.model.dtype.to_complex()
            self._basis = torch.empty(shape, dtype=dtype, device=self.model.device)
            if old is not None:
                self._basis[:keep] = old[:keep]
        return self._basis

    def forget_basis(self) -> None:
        """Give its memory back. The next solver makes a new one, and writes only as much of it as it needs."""
        self._basis = None

    @abstractmethod
    def pack(self, spinor: Tensor) -> Tensor:
        """From shape (2, N, L, L), in FFT order, to the kernel's layout and precision."""

    @abstractmethod
    def unpack(self, spinor: Tensor) -> Tensor: ...

    @abstractmethod
    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        """From shape (N, L, L) to the kernel's layout, which may have spare places to pad."""

    @abstractmethod
    def site_table(self, values: Tensor) -> Tensor:
        """From shape (N, L, L) in real space to the layout in which `trace` wants it."""

    @abstractmethod
    def set_field(self, phi: Tensor) -> None: ...

    @abstractmethod
    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        """Write operator · spinor into `out`, and return it."""

    @abstractmethod
    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """(1 + deviation)⁻¹ source by GMRES, and the iterations taken."""

    @abstractmethod
    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        """Add one unit vector or more to a basis that holds v_0 to v_steps. Returns the index of the newest.

        It stops when `basis` is full, when `recurrence.enough` is reached, or at a NaN. If the basis already
        spans all that the operator can reach, the new vector is zero and its value at −1 is infinite.
        """

    @abstractmethod
    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        """offset + weights @ basis: one spinor for each row of the real matrix `weights`."""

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

    @abstractmethod
    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        """Re Tr E, summed in double precision. The operator must be SchurComplement's E."""

    @abstractmethod
    def filtered_slopes(
        self, operator: Sandwich, terms: Iterable[ForceTerm], tables: TraceTables, filtered_flavors: int
    ) -> Slopes:
        """Those of −2 Σ Re z† T x − filtered_flavors · Re Tr E − 2 Nf Σ log|S̄|, at fixed x and z of the terms."""
