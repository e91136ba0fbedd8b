"""The kernel in torch: for GPUs, double precision and machines with no compiler."""

from functools import cached_property

import torch
from torch import Tensor

from torch_sfm.fermions.action import complex_noise
from torch_sfm.fermions.kernel import ForceTerm, Kernel, Sandwich
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import SPACETIME, squared_modulus
from torch_sfm.model.spin_fermion import spin_bilinear
from torch_sfm.solvers.gmres import GMRES
from torch_sfm.solvers.vectors import precise_dot


def to_sites(waves: Tensor) -> Tensor:
    return torch.fft.ifftn(waves, dim=SPACETIME, norm="ortho")


def to_waves(sites: Tensor) -> Tensor:
    return torch.fft.fftn(sites, dim=SPACETIME, norm="ortho")


class Vertex:
    """coupling · φ·σ in real space. Unlike spin_product it makes no temporaries, and has no autograd."""

    def __init__(self, model: SpinFermionModel, phi: Tensor) -> None:
        x, y, z = model.coupling * model.spin_vector(phi)
        raising = torch.complex(x, y)
        self._from_up = torch.stack([z.to(raising.dtype), raising])
        self._from_down = torch.stack([raising.conj(), -self._from_up[0]])

    def __call__(self, sites: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mul(self._from_up, sites[0], out=out).addcmul_(self._from_down, sites[1])


class TorchKernel(Kernel):
    name = "torch"

    @cached_property
    def _solver(self) -> GMRES:
        return GMRES(self.restart, self.max_iterations)

    def pack(self, spinor: Tensor) -> Tensor:
        return spinor.to(self.model.dtype.to_complex()).contiguous()

    def unpack(self, spinor: Tensor) -> Tensor:
        return spinor

    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        return self.pack(values)

    def set_field(self, phi: Tensor) -> None:
        self._field = Vertex(self.model, phi.to(self.model.dtype))

    def _vertex(self, sites: Tensor) -> Tensor:
        return to_waves(self._field(sites))

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        after, middle, before, diagonal = operator
        if adjoint:
            after, before = before.conj(), after.conj()
        waves = self._vertex(to_sites(before * spinor))
        if middle is not None:
            waves = self._vertex(to_sites((middle.conj() if adjoint else middle) * waves))
        torch.mul(after, waves, out=out)
        return out if diagonal is None else out.addcmul_(diagonal.conj() if adjoint else diagonal, spinor)

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        return self._solver.solve(lambda spinor, out: self.apply(deviation, spinor, out, adjoint), source, tolerance)

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        after, middle, before, _ = operator
        assert middle is not None
        left, right = to_sites(after.conj() * left), to_sites(before * right)
        gradient = spin_bilinear(left, to_sites(middle * self._vertex(right)))
        gradient += spin_bilinear(to_sites(middle.conj() * self._vertex(left)), right)
        return self.model.coupling * gradient[self.model.spin_axes]

    def noise(self, generator: torch.Generator) -> Tensor:
        return complex_noise(self.model, generator, 2)

    def squared_norm(self, spinor: Tensor) -> float:
        return precise_dot(spinor, spinor)

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        after, middle, before, diagonal = operator
        assert middle is not None and diagonal is not None
        shift = torch.add(self_energy, middle, alpha=gap)
        mean = kx - shift
        before.copy_(squared_modulus(mean) ** -0.25)
        torch.div(shift, mean, out=diagonal)
        torch.reciprocal(-mean * before, out=after)

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        assert operator.middle is not None
        ratio = operator.after * operator.before * operator.middle  # −Gy / S̄
        from_a = (ratio.real * ((term.t_dagger_z.conj() * term.x).real - flavors)).sum(dtype=torch.float64)
        return float(from_a) + precise_dot(term.z, (2 * ratio - ratio.real) * term.t_x)
