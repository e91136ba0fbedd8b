"""A free boson, which can be sampled exactly and quickly, and whose averages are known in closed form."""

import math

import numpy as np
import torch

from torch_sfm import Chain, SpinFermionModel
from torch_sfm.chain import ChainState, Sampler
from torch_sfm.interactive.sampling import SampleKeeper, run_of
from torch_sfm.observables import OrderParameter, Susceptibility
from torch_sfm.tuners import ModelTuner

FREE = {"L": 4, "beta": 0.4, "g": 0.0}
FIRST_STIFFNESS = 2.0  # of the first momentum at L = 4


def exact_r(ratio):
    return FIRST_STIFFNESS * (1 - ratio) / ratio


def exact_chi(model):
    return model.n_components * model.dtau / model.boson_eigenvalues().numpy()


class Gaussian(Sampler):
    """Keeps a share of the field and draws the rest anew. With `widening`, it samples a wider field and weighs it."""

    def __init__(self, memory=0.5, widening=0.0):
        self.memory, self.widening = memory, widening

    def setup(self, chain):
        stiffness = chain.model.boson_eigenvalues().clone()
        self._lowered = self.widening * float(stiffness[0, 0, 0])
        stiffness[0, 0, 0] -= self._lowered
        self._widths = stiffness**-0.5

    def step(self, chain):
        noise = torch.randn(chain.model.field_shape, generator=chain.generator(self), dtype=torch.float64)
        fresh = torch.fft.ifftn(torch.fft.fftn(noise, dim=(1, 2, 3)) * self._widths, dim=(1, 2, 3)).real
        return ChainState(self.memory * chain.state.phi + math.sqrt(1 - self.memory**2) * fresh)

    def weigh(self, phi):
        power = phi[0].numel() * float(phi.mean((1, 2, 3)).square().sum())
        return {"log_weight": -self._lowered * power / 2, "bias_from": 0.0, "bias_to": 1.0} if self.widening else {}


class StaysPut(ModelTuner):
    """Has a target, but leaves the model where it is."""

    def on_start(self, chain):
        pass

    def on_warmup_step(self, chain):
        pass


def free_run(r, samples, seed=0, ratio=0.75, more=(), **sampler):
    keeper = SampleKeeper()
    callbacks = [Gaussian(**sampler), StaysPut(ratio), OrderParameter(), Susceptibility(), *more, keeper]
    chain = Chain(SpinFermionModel(**FREE, r=r), callbacks, warmup=10, samples=samples, seed=seed).run()
    return run_of(chain, [keeper.stored_chain(chain)], [])


def scatter_over_error(values, errors, truth):
    """Return the rms deviation in units of the quoted errors, with its own error. It is 1 if these are right."""
    scores = (np.array(values) - truth) / np.array(errors)
    return math.sqrt(np.mean(scores**2)), 1 / math.sqrt(2 * len(scores))
