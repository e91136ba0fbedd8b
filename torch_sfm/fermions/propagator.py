"""D⁻¹ by way of the Schur complement."""

import torch
from torch import Tensor

from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel.interface import Sandwich
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import shift_by_q


def shift_band_y(waves: Tensor) -> Tensor:
    return torch.stack([waves[0], shift_by_q(waves[1])])


class Propagator:
    """Solves D(φ) x = b on the fast kernel, for b and x of shape (2, 2, N, L, L) on the waves exp(iθτ + ik·r).

    It may borrow an action's `complement`, and then holds only until that action is next used.
    """

    def __init__(
        self, model: SpinFermionModel, phi: Tensor, tolerance: float = 1e-5, complement: SchurComplement | None = None
    ) -> None:
        self.model, self.tolerance, self.iterations = model, tolerance, 0
        self.complement = complement or SchurComplement(model)
        self.complement.set_field(phi)

    def solve(self, source: Tensor, adjoint: bool = False) -> Tensor:
        complement, kernel = self.complement, self.complement.kernel
        gy, left, right = complement.gy, -complement.deviation.after, complement.deviation.before
        if adjoint:
            gy, left, right = (table.conj().resolve_conj() for table in (gy, right, left))
        first, second = kernel.pack(source[0]), kernel.pack(shift_by_q(source[1]))
        reduced = left * first - kernel.apply(Sandwich(left, None, gy), second, torch.empty_like(first))
        xi, iterations = complement.solve(reduced, self.tolerance, adjoint)
        self.iterations += iterations
        second = gy * second - kernel.apply(Sandwich(gy, None, right), xi, reduced)
        return torch.stack([kernel.unpack(xi.mul_(right)), shift_by_q(kernel.unpack(second))])
