"""⟨φ̂* · ∂S/∂φ̂*⟩ = 1: a check on the run, and a quieter estimator of χ."""

from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.chain.force import fresh_fermion_gradient
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import FilteredAction
from torch_sfm.lattice.fourier import squared_modulus, to_modes
from torch_sfm.observables.fermion_tools import check_noise_vectors
from torch_sfm.observables.susceptibility import boson_spectrum

# Samples between two measurements. With the filtered action, one costs about a third of a trajectory, and χ⁻¹ has half
# the variance with 1 that it has with 2. With the others, its noise is so large that measuring more often hardly pays.
_EVERY_WITH_FILTER = 1
_EVERY_OTHERWISE = 4


class Identity(Observable):
    """The identity ⟨φ̂* · ∂S/∂φ̂*⟩ = 1, which checks the run and gives a quieter estimator of χ⁻¹.

    It holds for each Fourier mode φ̂ of the field, by an integration by parts. The product inside the average is called
    the virial. Dividing its mean by χ gives χ⁻¹ with less noise than 1/χ has, since the two fluctuate together. That
    works only if both come from the same fields, so χ is stored here once more.

    It computes a force of its own, with fresh noise, since one from inside a trajectory would be biased.

    Args:
        every: The samples between two measurements. None is 1 with the filtered action, and 4 with any other.
        noise_vectors: Over how many noise vectors the force is averaged on each field. They cause nearly all of the
            error of χ⁻¹, so several pay where a trajectory takes many forces: on large lattices and at large β.
    """

    arrays = ("identity_virial", "identity_susceptibility")
    gives = ("identity", "identity_zero_mode", *arrays)

    def __init__(self, every: int | None = None, noise_vectors: int = 1) -> None:
        super().__init__(_EVERY_WITH_FILTER if every is None else every)
        check_noise_vectors(noise_vectors)
        self.noise_vectors = int(noise_vectors)
        self._follows_action = every is None

    def on_start(self, chain: Chain) -> None:
        if self._follows_action:  # a checkpoint may have changed the action since the setup
            is_filtered = isinstance(getattr(chain.sampler, "action", None), FilteredAction)
            self.every = _EVERY_WITH_FILTER if is_filtered else _EVERY_OTHERWISE

    def setup(self, chain: Chain) -> None:
        self._free = chain.model.action.eigenvalues().to(chain.model.dtype)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model = chain.model
        field = phi.to(model.dtype)
        gradient = fresh_fermion_gradient(chain, phi, chain.generator(self))
        for _ in range(self.noise_vectors - 1):
            gradient = gradient + fresh_fermion_gradient(chain, phi, chain.generator(self))
        gradient /= self.noise_vectors
        if model.action.has_rest:
            gradient += model.action.rest_gradient(field)
        modes = to_modes(field)
        power = squared_modulus(modes)
        # The free boson's part of the force is diagonal in the modes, so it is added here.
        virial = ((modes.conj() * to_modes(gradient)).real + self._free * power) / model.n_components
        # Only the modes with qy ≥ 0 are stored. Each stands for its conjugate too, except at qy = 0 and qy = π.
        total = 2 * virial.double().sum() - virial[..., :: model.Ly // 2].double().sum()
        return {
            "identity": float(total) / phi[0].numel(),
            "identity_zero_mode": float(virial[:, 0, 0, 0].sum()),
            "identity_virial": boson_spectrum(model, virial),
            "identity_susceptibility": boson_spectrum(model, model.dtau * power),
        }
