"""Forces on a field, for measurements. One from inside a trajectory would be biased."""

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain.chain import Chain
from torch_sfm.fermions.actions.filtered import measuring_action
from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.theory.order_potential import mean_field_potential

_TOLERANCE = 1e-4  # the loosest for this force's solves, since no accept step corrects their error


def fresh_fermion_gradient(chain: Chain, phi: Tensor, generator: torch.Generator) -> Tensor:
    """Return an estimate of the gradient of the fermions' action, from one fresh draw of the noise."""
    action = measuring_action(chain.solver, getattr(chain.sampler, "action", None))
    return action.fresh_gradient(phi, generator, min(action.tolerance, _TOLERANCE))


def force_on_order(chain: Chain, generator: torch.Generator) -> np.ndarray:
    """Measure the force on the order of the chain's field. Return it as `OrderPotential.excess_force` does."""
    model, phi = chain.model, chain.state.phi
    mean = phi.mean(SPACETIME)
    order = float(mean.norm())
    gradient = fresh_fermion_gradient(chain, phi, generator).double()
    if model.action.has_rest:
        gradient += model.action.rest_gradient(phi)
    of_free_boson = float(model.action.eigenvalues()[0, 0, 0]) * model.lattice.volume * order**2
    return mean_field_potential(model).excess_force(order, of_free_boson + float(gradient.sum(SPACETIME) @ mean))
