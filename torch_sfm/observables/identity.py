"""⟨φ̂* · ∂S/∂φ̂*⟩ = 1: a check on the run, and a quieter estimator of χ."""

from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.chain.state import Measurements
from torch_sfm.model.lattice import squared_modulus, to_modes
from torch_sfm.observables.fermion_tools import fast_action
from torch_sfm.observables.susceptibility import boson_spectrum

_TOLERANCE = 1e-4  # no Metropolis step corrects this force


class Identity(Observable):
    """Takes a force of its own, with fresh pseudofermions: one from inside a trajectory would be biased.

    χ is stored again, on the same fields, since the noise cancels only between the two of one field.
    """

    def __init__(self, every: int = 4) -> None:
        super().__init__(every)

    def setup(self, chain: Chain) -> None:
        model = chain.model
        self._free = model.boson_eigenvalues()[..., : model.L // 2 + 1].to(model.dtype)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model, action, field = chain.model, fast_action(chain), phi.to(chain.model.dtype)
        pseudofermions, _ = action.heat_bath(phi, chain.generator(self))
        gradient = action.gradient(phi, pseudofermions, min(action.tolerance, _TOLERANCE))
        if model.u:
            gradient += model.quartic_gradient(field)
        modes = to_modes(field)
        power = squared_modulus(modes)
        virial = ((modes.conj() * to_modes(gradient)).real + self._free * power) / model.n_components
        total = 2 * virial.double().sum() - virial[..., :: model.L // 2].double().sum()  # with the conjugate modes
        return {
            "identity": float(total) / phi[0].numel(),
            "identity_zero_mode": float(virial[:, 0, 0, 0].sum()),
            "identity_virial": boson_spectrum(model, virial),
            "identity_susceptibility": boson_spectrum(model, model.dtau * power),
        }
