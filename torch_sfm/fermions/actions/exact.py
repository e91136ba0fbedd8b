"""The determinant itself, for checking a model on small lattices. It costs β·L⁶."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions.actions.base import FermionAction, Pseudofermions
from torch_sfm.model import SpinFermionModel

# Between two orthogonalisations, a vector may grow or shrink by exp of this. Double precision spans exp(36).
_LARGEST_GROWTH = 7.0
_RUNAWAY_RATE = 1e3  # a growth of exp of this in one slice shows that the trajectory has diverged


class ExactAction(FermionAction):
    """The determinant itself, with no pseudofermions: S = −Nf log|det D|.

    It costs β·L⁶, so it serves to check the other actions on small lattices. It works in double precision, and takes
    no arguments.

    As in determinant Monte Carlo, det D = det(1 + Π B), where the matrix B carries the fermions through one time
    slice. The product itself would lose all its small scales at low temperature. So an orthonormal basis of the pairs
    (v, Π B v) is carried through the slices instead.
    """

    def bind(self, model: SpinFermionModel) -> None:
        super().bind(model)
        require(
            not model.overrides("kinetic_eigenvalues"),
            "sampler.action=exact needs slices, which a model's own kinetic_eigenvalues does not give: "
            "override band_energies, or use sampler.action=filtered",
        )
        sites = model.lattice.n_sites
        # The free slice becomes a dense matrix over the sites, by being applied to a unit vector on each of them.
        unit_vectors = torch.eye(sites, dtype=torch.float64, device=model.device).view(sites, *model.lattice.sizes)
        waves = torch.fft.fft2(unit_vectors)
        self._free = torch.fft.ifft2(model.free_slice() * waves).reshape(2, 1, sites, sites).mT.contiguous()
        if not any(model.twist):
            self._free = self._free.real.contiguous()  # it is real without a twist, which halves the work
        self._bandwidth = float(model.band_energies().abs().max())

    def _hop(self, psi: Tensor) -> Tensor:
        """Return the free slice times `psi`."""
        if self._free.is_complex():
            return self._free @ psi
        # A real matrix acts on the real and the imaginary parts as on separate columns.
        real_columns = torch.view_as_real(psi).flatten(-2)
        return torch.view_as_complex((self._free @ real_columns).unflatten(-1, (-1, 2)))

    def _scatter(self, vertex: Tensor, psi: Tensor) -> Tensor:
        """Return V · psi, for `vertex` of shape (component, site, 1) and `psi` of (band, spin, site, column)."""
        return self.model.vertex.scatter(vertex.unsqueeze(2), psi.unsqueeze(3)).squeeze(3)

    def _advance(self, basis: Tensor, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the B of some slices to the lower half of the basis, and make it orthonormal again.

        Return the new basis, and the log of the determinant that this has divided out.
        """
        start, end = basis.chunk(2)
        for vertex in fields.flatten(2).unsqueeze(3).unbind(1):
            psi = end.reshape(2, 2, self.model.lattice.n_sites, -1)
            end = self.model.slices.apply_slice(self._hop, self._scatter, vertex, psi).flatten(0, 2)
        basis, triangle = torch.linalg.qr(torch.cat([start, end]))
        return basis, triangle.diagonal().abs().log().sum()

    def log_det(self, phi: Tensor) -> Tensor:
        """Return log|det D| of one flavor, as a tensor that autograd can differentiate.

        Args:
            phi: The boson field.
        """
        model = self.model
        field = model.stagger() * model.vertex_field(phi.double())
        longest_vertex = float(field.detach().square().sum(0).max().sqrt())
        rate = model.dtau * self._bandwidth + longest_vertex  # about the log of the most that one slice can stretch
        if not rate < _RUNAWAY_RATE:
            raise NumericalError("the field is no longer finite")
        identity = torch.eye(4 * model.lattice.n_sites, dtype=torch.complex128, device=model.device)
        basis = torch.cat([identity, identity])
        total = field.new_zeros(())
        slices_at_once = max(int(_LARGEST_GROWTH / rate), 1)
        for fields in field.split(slices_at_once, dim=1):
            # `checkpoint` saves memory: autograd repeats these slices when it needs them, and stores none of them.
            basis, lost = checkpoint(self._advance, basis, fields, use_reentrant=False)
            total = total + lost
        start, end = basis.chunk(2)
        return total + torch.linalg.slogdet(start + end).logabsdet

    def heat_bath(self, phi: Tensor, generator: torch.Generator) -> tuple[Pseudofermions, float]:
        return [], self.energy(phi, [])

    def energy(self, phi: Tensor, pseudofermions: Pseudofermions) -> float:
        return -self.model.n_flavors * float(self.log_det(phi))

    def gradient(self, phi: Tensor, pseudofermions: Pseudofermions) -> Tensor:
        with torch.enable_grad():
            phi = phi.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.log_det(phi), phi)
        return (-self.model.n_flavors * slope).to(self.model.dtype)
