"""What the actions and the propagator need from the fermion matrix on one field."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torch_sfm.kernel.interface import ForceTerm, Sandwich
from torch_sfm.kernel.twin import Kernel
from torch_sfm.solvers.filter import Filter

if TYPE_CHECKING:
    from torch_sfm.fermions.solver import Solver


class ScaledMatrix(ABC):
    """The base of the operators 1 + E = B⁻¹ S̃ A⁻¹, with A = |S̄|^½ and B = S̄/A.

    S̃ is a matrix that the kernel can apply, and that holds all of det D's dependence on the field. The table S̄
    approximates its diagonal in Fourier space, so the deviation E is small. `solver.on(phi)` makes the right kind.

    The solver holds one field at a time. So `kernel` and `deviation` first put this field into it, if another has
    taken its place. Ask for them anew at each use.

    Args:
        solver: The solver of the model.
        phi: The field. It is not copied, and must stay as it is.

    Attributes:
        copies: det D is a constant times det S̃ to this power.
        tables: What `make_tables` returned. All fields share it.
    """

    copies: ClassVar[int]
    tables: Any

    def __init__(self, solver: "Solver", phi: Tensor) -> None:
        self.solver = solver
        self.model = solver.model
        self.tables = solver.tables
        self._phi = phi
        self._key = object()  # the solver remembers only this, so that it keeps no field alive
        self.field = solver.vertex.field(phi)

    @staticmethod
    @abstractmethod
    def make_tables(kernel: Kernel) -> Any:
        """Return the tables that do not depend on the field. Their `deviation` is the memory for those of E."""

    @staticmethod
    @abstractmethod
    def filter(power: float) -> Filter:
        """Return (1 + z)^−power without the orders that `trace` takes exactly."""

    @abstractmethod
    def _load(self, kernel: Kernel) -> None:
        """Give the kernel this field, and fill in the tables of E."""

    @property
    def kernel(self) -> Kernel:
        """The kernel, whose vertex is made of this field."""
        solver = self.solver
        if solver.loaded is not self._key:
            solver.loaded = None  # a signal may cut the next line short
            self._load(solver.kernel)
            solver.loaded = self._key
        return solver.kernel

    @property
    def deviation(self) -> Sandwich:
        """The tables of E on this field."""
        _ = self.kernel
        return self.tables.deviation

    def forget_intermediates(self) -> None:
        """Free what has been worked out on demand, since it can be large. It is worked out again if it is needed."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    @abstractmethod
    def mean_field_action(self) -> float:
        """Return −Nf · copies · log|det S̄|, up to a constant, plus the vertex's own action."""

    @abstractmethod
    def trace(self) -> float:
        """Return the lowest orders of log|det(1 + E)|, which are those that the `filter` leaves out."""

    @abstractmethod
    def gradient(self, terms: Iterable[ForceTerm], n_filtered: int) -> Tensor:
        """Return ∂/∂φ of the pseudofermions' `terms`, of `mean_field_action`, and of −n_filtered · `trace`."""

    @abstractmethod
    def solve_kernel_matrix(self, source: Tensor, tolerance: float, adjoint: bool) -> tuple[Tensor, int]:
        """Return (K + V)⁻¹ times a spinor of shape (2, 2, N, L, Ly) on the waves, and the iterations taken."""

    @abstractmethod
    def apply_vertex(self, waves: Tensor) -> Tensor:
        """Return the kernel's V times such a spinor."""

    @abstractmethod
    def mean_self_energy(self) -> Tensor:
        """Return the self-energy of each band in the mean field alone, of shape (2, N, L, Ly)."""

    def apply(self, spinor: Tensor) -> Tensor:
        """Return 1 + E times a spinor that is in the kernel's layout."""
        return self.kernel.apply(self.deviation, spinor, torch.empty_like(spinor)).add_(spinor)

    def solve(self, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        """Return (1 + E)⁻¹ source, with E† for E if `adjoint`, and the iterations taken. `tolerance` is relative."""
        return self.kernel.solve(self.deviation, source, tolerance, adjoint)
