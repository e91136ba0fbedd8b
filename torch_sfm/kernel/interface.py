"""What a kernel takes and returns. twin.py is the kernel in torch, and compiled.py the one in C.

A spinor is a fermion field of one band in Fourier space: a complex number for each spin, frequency θ and momentum k.
A table has one complex number for each θ and k, and acts on a spinor by multiplying both spins.
With a coupling to the density, the two bands take the place of the two spins, and a table has a row for each.
docs/algorithm.md defines the symbols E, S̃, S̄, Σ, Gy and m².
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_sfm.solvers.polynomial import Polynomials

# The most steps of Arnoldi's method. Beyond them, Gram-Schmidt and the basis's memory cost too much.
LONGEST_BASIS = 200

# The next three numbers are for Recurrence.oldest, and csrc/solvers/krylov.h has the same.
# In Arnoldi's basis, E is nearly tridiagonal unless its spectrum has outliers. So only this many vectors matter.
_SHORT_WINDOW = 2
# An easy problem is solved within this many steps.
_SHORT_STEPS = 14
# In an easy problem, E turns less than this much of a unit vector into a new direction.
_FAST_DECAY = 0.5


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


class PolynomialTerm(NamedTuple):
    """The action of the pseudofermion `source`, whose force these `polynomials` give."""

    source: Tensor
    polynomials: Polynomials


class ModeTables(NamedTuple):
    """What ties the sampler's coordinates q to the field. Each table has the shape of one component of q.

    Attributes:
        field_scale: The modes of φ are this times q.
        gradient_scale: ∂S/∂q is this times the modes of ∂S/∂φ.
        stiffness: The free boson's part of ∂S/∂q is this times q.
    """

    field_scale: Tensor
    gradient_scale: Tensor
    stiffness: Tensor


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
        gap: ∂/∂m². The twin leaves it a tensor, since to read it would make the host wait for a GPU.
    """

    field: Tensor
    gap: float | Tensor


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
