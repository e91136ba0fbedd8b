"""What the Schur complement needs from a kernel. compiled.py provides it in C, and twin.py in torch.

A spinor is a fermion field of one band in Fourier space: a complex number for each spin, frequency θ and momentum k.
A table has one complex number for each θ and k, and acts on a spinor by multiplying both spins.
docs/algorithm.md defines the symbols E, S̃, S̄, Σ, Gy and m².
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.lattice import fourier
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.kernel_vertex import KernelVertex

# The most steps of Arnoldi's method. Beyond them, Gram-Schmidt and the basis's memory cost too much.
LONGEST_BASIS = 200

# The next three numbers are for Recurrence.oldest, and csrc/solvers/krylov.h has the same.
# In Arnoldi's basis, E is nearly tridiagonal unless its spectrum has outliers. So only this many vectors matter.
_SHORT_WINDOW = 2
# An easy problem is solved within this many steps.
_SHORT_STEPS = 14
# In an easy problem, E turns less than this much of a unit vector into a new direction.
_FAST_DECAY = 0.5

# A basis grows to this multiple of the size that is asked for, so that it rarely has to grow again. On a CPU, memory
# that is never written costs nothing.
_BASIS_GROWTH = 2


class Sandwich(NamedTuple):
    """The operator diagonal + after · V · middle · V · before, where V is the vertex.

    Each part is a table in the kernel's layout. With no middle, the operator has a single V.
    """

    after: Tensor
    middle: Tensor | None
    before: Tensor
    diagonal: Tensor | None = None


class ForceTerm(NamedTuple):
    """Four spinors that add −2 Re z† δS̃ x to the change of the action, where S̃ = 1 + operator.

    Attributes:
        x: The spinor on the right of δS̃.
        t_x: S̃ x.
        z: The spinor on its left.
        t_dagger_z: S̃† z.
    """

    x: Tensor
    t_x: Tensor
    z: Tensor
    t_dagger_z: Tensor


class TraceTables(NamedTuple):
    """The parts of Tr E that do not depend on the field.

    Attributes:
        self_energy: Σ, as `Kernel.table` gives it.
        gy_sites: Gy in real space, as `Kernel.site_table` gives it.
    """

    self_energy: Tensor
    gy_sites: Tensor


class Slopes(NamedTuple):
    """The derivatives of an action, which depends on the field both directly and through the gap m².

    Attributes:
        field: ∂/∂φ at fixed m².
        gap: ∂/∂m².
    """

    field: Tensor
    gap: float


class Recurrence(NamedTuple):
    """The numbers of Arnoldi's method. Its m-th basis vector is called v_m, and is a polynomial of E times v_0.

    Attributes:
        columns: Row m holds the weights with which the basis adds up to E v_m. `Kernel.arnoldi` fills it in.
        at_minus_one: Entry m is the value of v_m's polynomial at −1, which `Kernel.arnoldi` fills in too. The larger
            it is, the smaller is the residual of (1 + E) x = v_0 in this basis.
        enough: For each m, the size of that value at which to stop. The caller sets it.
    """

    columns: np.ndarray
    at_minus_one: np.ndarray
    enough: np.ndarray

    def oldest(self, new: int) -> int:
        """Return the index of the oldest vector that v_new is set at right angles to.

        While the problem is easy, the two before it are as good as all of them, and cost half as much.
        From the first sign that it is hard, no further vector is left out.
        """
        easy = 1
        while easy < min(new, _SHORT_STEPS) and self.columns[easy - 1, easy] < _FAST_DECAY:
            easy += 1
        return max(easy - _SHORT_WINDOW, 0)


class Fourier:
    """The unitary transforms of the boson field that a force needs, in the model's precision.

    Modes are in double precision, with the shape (components, N, Lx, Ly/2 + 1, 2), whose last axis holds the real and
    the imaginary part. A scale has that shape without its first axis, and the same number for both parts.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self.model = model

    def sharing_the_machine(self) -> AbstractContextManager[None]:
        """Return a context for a long run, in which a kernel may fit its threads to the load of other programs."""
        return nullcontext()

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        """Return scale · the modes of a field."""
        return torch.view_as_real(fourier.to_modes(field)) * scale

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        """Return the field whose modes are scale · modes."""
        scaled = (modes * scale).to(self.model.dtype)
        return fourier.from_modes(torch.view_as_complex(scaled))


class Kernel(Fourier, ABC):
    """Applies the vertex V = coupling · φ·σ to spinors.

    Its field φ is that of KernelVertex, which is the boson's own only in the paper's model. V lacks the sign
    exp(iQ·r) here, because band y is shifted by Q instead. The phase that makes fermions antiperiodic in τ commutes
    with V, so it never appears.

    Spinors and tables are complex tensors in a layout of the kernel's choice, in which they broadcast against each
    other. Make them with `pack` and `table`.

    Args:
        model: It gives the lattice and the coupling.
        restart: The most steps in one cycle of GMRES.
        max_iterations: The most applications of the operator in one solve.
    """

    name: str

    def __init__(self, model: SpinFermionModel, restart: int, max_iterations: int) -> None:
        super().__init__(model)
        self.restart = restart
        self.max_iterations = max_iterations
        self.coupling = KernelVertex(model).coupling
        self.spinor_shape: tuple[int, ...] = (2, *model.lattice_shape)  # A kernel with its own layout changes this.
        self._basis: Tensor | None = None

    def basis(self, size: int, keep: int = 0) -> Tensor:
        """Return room for a row of spinors. All solvers share it, since it is most of a run's memory.

        Args:
            size: The fewest spinors that it must hold.
            keep: How many of its first spinors are carried over, if it has to grow.
        """
        if self._basis is None or len(self._basis) < size:
            old = self._basis if keep > 0 else None
            self._basis = None  # If nothing is kept, this frees the old memory before the new is taken.
            shape = (_BASIS_GROWTH * size, *self.spinor_shape)
            self._basis = torch.empty(shape, dtype=self.model.dtype.to_complex(), device=self.model.device)
            if old is not None:
                self._basis[:keep] = old[:keep]
        return self._basis

    def forget_basis(self) -> None:
        """Give the basis's memory back. The next solver makes a new one, and writes only as much of it as it needs."""
        self._basis = None

    @abstractmethod
    def pack(self, spinor: Tensor) -> Tensor:
        """Convert a spinor of shape (2, N, Lx, Ly), in FFT order, to the kernel's layout and precision."""

    @abstractmethod
    def unpack(self, spinor: Tensor) -> Tensor:
        """Convert a spinor from the kernel's layout to the shape (2, N, Lx, Ly)."""

    @abstractmethod
    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        """Convert a table to the kernel's layout and precision.

        Args:
            values: They have the shape (N, Lx, Ly), in FFT order.
            padding: The value for any places that the layout has to spare. A table that is divided by must not have 0.
        """

    @abstractmethod
    def site_table(self, values: Tensor) -> Tensor:
        """Convert values of shape (N, Lx, Ly) in real space to the layout in which `trace` wants them."""

    @abstractmethod
    def set_field(self, phi: Tensor) -> None:
        """Set the field that V is made of in all later calls."""

    @abstractmethod
    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        """Write operator · spinor into `out`, or operator† · spinor if `adjoint` is set, and return `out`."""

    @abstractmethod
    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """Solve (1 + deviation) x = source by GMRES, which overwrites the shared basis.

        Args:
            deviation: The operator's difference from 1.
            source: The right-hand side.
            tolerance: The longest residual allowed, as a share of the source's length.
            adjoint: Whether to take deviation† in its place.

        Returns:
            x, and how often the operator was applied.

        Raises:
            NumericalError: The tolerance was not reached.
        """

    @abstractmethod
    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        """Add one unit vector or more to a basis, and return the index of the newest.

        It stops when `basis` is full, when `recurrence.enough` is reached, or at a NaN. If the basis already
        spans all that the operator can reach, the new vector is zero and its value at −1 is infinite.

        Args:
            operator: Each new vector is made by applying it to the one before.
            basis: A stretch of what `basis()` gives, which holds v_0 to v_steps and has room for more.
            steps: The index of the newest vector so far.
            recurrence: The numbers of the steps so far. Those of the new steps are written into it.
            adjoint: Whether to take operator† in its place.
        """

    @abstractmethod
    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        """Return offset + weights @ basis, which is one spinor for each row of weights.

        Args:
            basis: A stretch of what `basis()` gives.
            weights: A real matrix, with a column for each spinor of the basis.
            offset: A spinor that is added to every result.
        """

    @abstractmethod
    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        """Return ∂/∂φ of Re left† · operator · right at fixed tables. The operator must have a middle."""

    @abstractmethod
    def noise(self, generator: torch.Generator) -> Tensor:
        """Return a spinor of complex normal numbers with ⟨|ξ|²⟩ = 1."""

    @abstractmethod
    def squared_norm(self, spinor: Tensor) -> float:
        """Return spinor† spinor, summed in double precision."""

    @abstractmethod
    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        """Turn an operator into SchurComplement's E, for the mean S̄ = Kx − Σ − m² Gy.

        Args:
            operator: Its middle must be Gy. Its other three tables are overwritten.
            kx: The table Kx, padded with 1.
            self_energy: The table Σ.
            gap: m².
        """

    @abstractmethod
    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        """Return ∂/∂m² of −2 Re z† S̃ x − 2 · flavors · Σ log|S̄|, at fixed x and z.

        Args:
            operator: SchurComplement's E, so that S̃ = 1 + E.
            term: It gives x and z.
            flavors: The weight of the logarithm. With 0, only the term's own slope is left.
        """

    @abstractmethod
    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        """Return Re Tr E, summed in double precision. The operator must be SchurComplement's E."""

    @abstractmethod
    def filtered_slopes(
        self, operator: Sandwich, terms: Iterable[ForceTerm], tables: TraceTables, filtered_flavors: int
    ) -> Slopes:
        """Return the slopes of −2 Σ Re z† S̃ x − filtered_flavors · Re Tr E − 2 Nf Σ log|S̄|.

        Args:
            operator: SchurComplement's E, so that S̃ = 1 + E.
            terms: The first sum runs over these. Their x and z are held fixed.
            tables: The parts of Tr E that do not depend on the field.
            filtered_flavors: How many of the model's Nf flavors have Tr E in their action.
        """
