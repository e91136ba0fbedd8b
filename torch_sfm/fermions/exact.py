"""The determinant itself, for checking a model on small lattices. It costs β·L⁶."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions.action import FermionAction, Pseudofermions
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.slicing import ExponentialSlicing
from torch_sfm.model.spin import spin_product

_LARGEST_GROWTH = 7.0  # e-folds between two orthogonalisations, each way; double precision has 36


class ExactAction(FermionAction):
    """S = −Nf log|det D|, with det D = det(1 + Π B) over the slices B, in double precision.

    The product itself would lose all small scales at low temperature. So an orthonormal basis of the
    pairs (v, Π B v) is carried through the slices instead.
    """

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        require(
            not model.overrides("kinetic_eigenvalues"),
            "sampler.action=exact needs slices, which a model's own kinetic_eigenvalues does not give: "
            "override band_energies, or use sampler.action=filtered",
        )
        sites = model.L**2
        waves = torch.fft.fft2(torch.eye(sites, dtype=torch.float64, device=model.device).view(sites, model.L, model.L))
        self._free = torch.fft.ifft2(model.free_slice() * waves).reshape(2, 1, sites, sites).mT.contiguous()
        if not any(model.twist):
            self._free = self._free.real.contiguous()  # which halves the work
        self._bandwidth = float(model.band_energies().abs().max())

    def _hop(self, psi: Tensor) -> Tensor:
        if self._free.is_complex():
            return self._free @ psi
        return torch.view_as_complex((self._free @ torch.view_as_real(psi).flatten(-2)).unflatten(-1, (-1, 2)))

    def _slice(self, vertex: Tensor, psi: Tensor) -> Tensor:
        """B · psi, for psi of shape (band, spin, site, column). A determinant lets both half steps be taken as one."""

        def mix(vectors: Tensor) -> Tensor:
            return spin_product(vectors.reshape(3, -1, 1, 1), psi.flip(0).unsqueeze(3)).squeeze(3)

        if self.model.slicing == "linear":
            return self._hop(psi) - mix(vertex)
        even_part, odd_part = ExponentialSlicing.exponential_parts(vertex)
        return self._hop(even_part.reshape(-1, 1) * psi - mix(odd_part))

    def _advance(self, basis: Tensor, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the B of some slices to the lower half. Returns a new basis, and the log of the volume lost."""
        start, end = basis.chunk(2)
        for field in fields.unbind(1):
            end = self._slice(field, end.reshape(2, 2, self.model.L**2, -1)).flatten(0, 2)
        basis, triangle = torch.linalg.qr(torch.cat([start, end]))
        return basis, triangle.diagonal().abs().log().sum()

    def log_det(self, phi: Tensor) -> Tensor:
        model = self.model
        field = model.stagger() * model.spin_vector(model.vertex_field(phi.double()))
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
