"""The determinant itself, for checking a model on small lattices. It costs β·L⁶."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_sfm.errors import NumericalError
from torch_sfm.fermions.action import FermionAction, Pseudofermions
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.spin_fermion import spin_product

_LARGEST_GROWTH = 7.0  # e-folds between two orthogonalisations, each way; double precision has 36


class ExactAction(FermionAction):
    """S = −Nf log det D, with det D = det(1 + Π B) and B = 1 − Δτ H(τ), in double precision.

    The product itself would lose all small scales at low temperature. So an orthonormal basis of the
    pairs (v, Π B v) is carried through the slices instead.
    """

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        sites, energies = model.L**2, model.band_energies()
        waves = torch.fft.fft2(torch.eye(sites, dtype=torch.float64, device=model.device).view(sites, model.L, model.L))
        self._free = torch.fft.ifft2((1 - model.dtau * energies[:, None]) * waves).real.reshape(2, 1, sites, sites)
        self._bandwidth = float(energies.abs().max())

    def _advance(self, basis: Tensor, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the B of some slices to the lower half. Returns a new basis, and the log of the volume lost."""
        start, end = basis.chunk(2)
        sites = self._free.shape[-1]
        for field in fields.unbind(1):
            psi = end.reshape(2, 2, sites, -1)
            hopped = self._free @ torch.view_as_real(psi).flatten(-2)
            mixed = spin_product(field.reshape(3, sites, 1, 1), psi.flip(0).unsqueeze(3))
            end = (torch.view_as_complex(hopped.unflatten(-1, (-1, 2))) - mixed.squeeze(3)).flatten(0, 2)
        basis, triangle = torch.linalg.qr(torch.cat([start, end]))
        return basis, triangle.diagonal().abs().log().sum()

    def log_det(self, phi: Tensor) -> Tensor:
        model = self.model
        field = model.coupling * model.stagger() * model.spin_vector(phi.double())
        rate = model.dtau * self._bandwidth + float(field.detach().square().sum(0).max().sqrt())
        if not rate < 1e3:
            raise NumericalError("the field is no longer finite")
        identity = torch.eye(4 * model.L**2, dtype=torch.complex128, device=model.device)
        basis, total = torch.cat([identity, identity]), field.new_zeros(())
        for fields in field.split(max(int(_LARGEST_GROWTH / rate), 1), dim=1):
            basis, lost = checkpoint(self._advance, basis, fields, use_reentrant=False)
            total = total + lost
        return total + torch.linalg.slogdet(torch.add(*basis.chunk(2)))[1]

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return [], self.energy(phi, [])

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        return -self.model.n_flavors * float(self.log_det(phi))

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        with torch.enable_grad():
            phi = phi.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.log_det(phi), phi)
        return (-self.model.n_flavors * slope).to(self.model.dtype)
