"""The force of a fixed polynomial: in one call of the C, on the twin, and against the filter's own."""

import math

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.helpers import random_field
from torch_sfm import HMC, Callback, Chain, SpinFermionModel, Term, default_tuners
from torch_sfm.fermions import FilteredAction
from torch_sfm.kernel.compiled import supported_variants


class Sextic(Term):
    def value(self, model, phi):
        return 0.01 * phi.square().sum(0).pow(3).sum()


MODELS = {
    "plain": {},
    "one flavor": {"n_flavors": 1, "n_components": 2},
    "three flavors": {"n_flavors": 3, "n_components": 1, "slicing": "exponential"},
    "wider": {"slicing": "exponential", "twist": [0.5, 0.25], "u": 0.3, "disorder": {"g": 0.2, "r": 0.1}, "Ly": 4},
    "own term": {"terms": Sextic()},
}


def taylor_series(flavors, degree):
    """That of [exp(E) / (1 + E)]^(flavors/2), from f′ = f · (flavors/2) E / (1 + E)."""
    series = [1.0, 0.0]
    for k in range(1, degree):
        series.append((flavors / 2 * series[k - 1] - k * series[k]) / (k + 1))
    return tuple(series)


def force(model, kernel, phi, source, polynomial):
    chain = Chain(model, [HMC(FilteredAction(kernel=kernel))], warmup=0, samples=0)
    potential = chain.sampler.potential
    potential.action.polynomial, potential.action.tolerance = polynomial, 1e-6
    potential.pseudofermions = [chain.solver.kernel.pack(source)]
    return potential.gradient(potential.metric.coordinates(phi))


@pytest.mark.parametrize("kernel", [*supported_variants(), "torch"])
@pytest.mark.parametrize("settings", MODELS.values(), ids=MODELS)
def test_the_taylor_series_gives_the_filters_force_and_any_polynomial_that_of_the_twin(kernel, settings):
    model = SpinFermionModel(L=6, beta=1.1, **settings)
    phi, source = random_field(model), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    exact = force(model, "torch", phi, source, ())
    misses = [
        float((force(model, kernel, phi, source, taylor_series(model.n_flavors, degree)) - exact).norm() / exact.norm())
        for degree in (2, 12)
    ]
    assert misses[1] < 2e-5 and misses[0] > 20 * misses[1]
    for polynomial in [(1.0,), (0.7, -2.0), (1.0, 0.4, -3.0, 5.0)]:
        ours, twins = (force(model, name, phi, source, polynomial) for name in (kernel, "torch"))
        assert (ours - twins).norm() < 2e-5 * twins.norm()


def tuned_chain(*callbacks, samples=0, **settings):
    sampler = HMC(FilteredAction(kernel=settings.pop("kernel", "auto")), bias=settings.pop("bias", False))
    model = SpinFermionModel(**{"L": 4, "beta": 2} | settings)
    return Chain(model, [sampler, *default_tuners(), *callbacks], warmup=40, samples=samples).run()


@pytest.mark.parametrize("flavors", [1, 2, 3])
def test_the_warm_up_fits_a_polynomial(flavors):
    assert 2 < len(tuned_chain(n_flavors=flavors, g=1.5).sampler.action.polynomial) <= 13


def test_a_polynomial_that_fails_is_given_up_and_stops_no_run():
    chain = tuned_chain()
    chain.sampler.action.polynomial = (1.0, 30.0, 1e3)
    chain.samples = 30
    chain.run()
    assert chain.finished and chain.sampler.action.polynomial == () and abs(chain.state.record["delta_h"]) < 3


def test_a_chain_moves_even_if_its_polynomial_never_lets_it(monkeypatch):
    class Accepted(Callback):
        steps = ()

        def on_sample(self, chain):
            self.steps += (chain.step,) * bool(chain.state.record["accepted"])

    accepted = Accepted()
    chain = tuned_chain(accepted)
    gradient = FilteredAction.mode_gradient

    def spoilt(self, q, modes, pseudofermions, is_careful):
        return gradient(self, q, modes, pseudofermions, is_careful) + (0 if is_careful else 0.5)

    monkeypatch.setattr(FilteredAction, "mode_gradient", spoilt)
    chain.samples = 100
    chain.run()
    assert len(accepted.steps) >= 3 and not np.any(np.array(accepted.steps) % 19)


class HostReads(TorchFunctionMode):
    """Counts the operations for which the host would have to wait on a GPU."""

    METHODS = ("item", "tolist", "numpy", "cpu", "nonzero", "equal", "allclose")
    CONVERSIONS = ("__array__", "__bool__", "__float__", "__int__", "__index__", "__complex__")
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in self.METHODS + self.CONVERSIONS
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("settings", [{}, {"bias": True, "u": 0.2, "n_flavors": 3, "slicing": "exponential"}])
def test_on_the_torch_kernel_the_host_reads_nothing_in_a_force_and_little_in_a_trajectory(settings):
    chain = tuned_chain(kernel="torch", L=8, beta=10, **settings)
    sampler = chain.sampler
    q = sampler.metric.coordinates(chain.state.phi)
    with HostReads() as in_trajectory:
        sampler.step(chain)
    with HostReads() as in_force:
        sampler.potential.gradient(q)
    sampler.potential.is_careful = True
    with HostReads() as in_adaptive_force:
        assert math.isfinite(float(sampler.potential.gradient(q).sum()))
    assert in_force.count == 0 and in_adaptive_force.count > 5 and 0 < in_trajectory.count <= 40
