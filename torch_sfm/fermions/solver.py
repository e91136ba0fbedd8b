"""The fast solver, which holds the kernel and the tables that all fields of one model share."""

from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torch_sfm.fermions.matrices.bands import BandMatrices
from torch_sfm.fermions.matrices.base import ScaledMatrix
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.kernel.select import KernelName, make_kernel
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.kernel_vertex import KernelVertex

# The form of the fermion matrix for each `model.coupling`.
MATRICES: dict[str, type[ScaledMatrix]] = {"spin": SchurComplement, "nematic": BandMatrices, "charge": BandMatrices}


class SolverSettings(NamedTuple):
    """The arguments of a `Solver` that follow its model."""

    kernel: KernelName = "auto"
    restart: int = 12
    max_iterations: int = 2000


class Legs(NamedTuple):
    """Tables over the waves, with which D⁻¹ = free − out · (V − V (K + V)⁻¹ V) · into, for either slicing."""

    free: Tensor
    out: Tensor
    into: Tensor


class Solver:
    """What all solves of one model share. It takes most of a run's memory, so a chain has only one, `chain.solver`.

    It is used through a `Propagator`, or the `ScaledMatrix` that `on` gives. Each of these belongs to one field, and
    any number of them may take turns on the same solver.

    Args:
        model: The model, of which a frozen copy is kept.
        kernel: The name of the code that applies the vertex. "auto" takes the fastest that can run.
        restart: The number of iterations after which GMRES starts again from its residual.
        max_iterations: The most iterations of one solve.
    """

    def __init__(
        self, model: SpinFermionModel, kernel: KernelName = "auto", restart: int = 12, max_iterations: int = 2000
    ) -> None:
        self.model = model = model.frozen()
        self.kernel = make_kernel(model, kernel, restart, max_iterations)
        self.vertex = KernelVertex(model)
        self.matrix_kind = MATRICES[model.vertex.name]
        self.tables = self.matrix_kind.make_tables(self.kernel)
        self.loaded: object = None  # the key of the field that the kernel and the tables of E hold

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a compiled kernel holds no field."""
        return vars(self) | {"loaded": None}

    @cached_property
    def legs(self) -> Legs:
        """The tables around the vertex in D⁻¹, each of shape (2, 1, N, L, Ly). All propagators share them."""
        model = self.model
        tables = model.free_propagator(), *model.slices.legs(model)
        return Legs(*(table[:, None].to(model.dtype.to_complex()) for table in tables))

    def on(self, phi: Tensor) -> ScaledMatrix:
        """Return the scaled fermion matrix 1 + E on a field.

        Args:
            phi: The field. It is not copied, and must stay as it is.
        """
        return self.matrix_kind(self, phi)
