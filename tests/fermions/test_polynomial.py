"""The force of fixed polynomials: in one call of the C, on the twin, and against the filter's own."""

import copy
import math

import numpy as np
import pytest
import torch
from numpy.polynomial.polynomial import polyval
from torch.overrides import TorchFunctionMode

from tests.helpers import random_field
from torch_sfm import HMC, Callback, Chain, SpinFermionModel, Term, default_tuners
from torch_sfm.fermions import FilteredAction
from torch_sfm.kernel.compiled import supported_variants
from torch_sfm.solvers.filter import Filter
from torch_sfm.solvers.polynomial import fit_polynomials, make_probe, may_diverge, polynomials_of


class Sextic(Term):
    def value(self, model, phi):
        return 0.01 * phi.square().sum(0).pow(3).sum()


MODELS = {
    "plain": {},
    "one flavor": {"n_flavors": 1, "n_components": 2},
    "three flavors": {"n_flavors": 3, "n_components": 1, "g": 3, "slicing": "exponential"},
    "wider": {"slicing": "exponential", "twist": [0.5, 0.25], "u": 0.3, "disorder": {"g": 0.2, "r": 0.1}, "Ly": 4},
    "own term": {"terms": Sextic()},
}


def potential_of(model, kernel, source):
    chain = Chain(model, [HMC(FilteredAction(kernel=kernel))], warmup=0, samples=0)
    potential = chain.sampler.potential
    potential.action.tolerance = 1e-6
    potential.pseudofermions = [chain.solver.kernel.pack(source)]
    return potential


def force(potential, phi, polynomials):
    potential.action.polynomials = polynomials
    return potential.gradient(potential.metric.coordinates(phi))


def any_terms(degree):
    terms = np.random.default_rng(degree).uniform(0.5, 2, size=(2, 2, degree))
    terms[:, 0, -1] = 0
    return terms


@pytest.mark.parametrize("kernel", [*supported_variants(), "torch"])
@pytest.mark.parametrize("settings", MODELS.values(), ids=MODELS)
def test_fitted_polynomials_give_the_filters_force_and_any_others_that_of_the_twin(kernel, settings):
    model = SpinFermionModel(**{"L": 6, "beta": 1.1, "g": 1.6} | settings)
    phi, source = random_field(model), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    ours, twin = (potential_of(model, name, source) for name in (kernel, "torch"))
    exact = force(twin, phi, None)
    probe = twin.action.polynomial_probe(phi, twin.pseudofermions, 1e-7)
    misses = [
        float((force(ours, phi, fit_polynomials([probe], degree)[0]) - exact).norm() / exact.norm())
        for degree in (2, 7)
    ]
    assert misses[1] < 2e-5 and misses[0] > 20 * misses[1]
    for degree in (2, 3, 6):
        polynomials = polynomials_of(*any_terms(degree))
        expected = force(twin, phi, polynomials)
        assert (force(ours, phi, polynomials) - expected).norm() < 2e-5 * expected.norm()


@pytest.mark.parametrize("degree", [2, 3, 6])
def test_the_weights_give_the_polynomials(degree):
    """With a number in place of E, each spinor is a polynomial's value."""
    for_z, for_x = any_terms(degree)
    right, left, _ = polynomials_of(for_z, for_x)

    def values(weights, number):
        images = list(number ** np.arange(degree - 1))
        for row in weights[:2]:
            images.append(number * row[: len(images)] @ images)
        return weights @ images

    x = values(right, 0.7)
    assert x == pytest.approx(polyval(0.7, for_x.T)) and -values(left, -0.4) == pytest.approx(polyval(-0.4, for_z.T))


def test_single_precision_is_enough_for_the_highest_degree():
    model = SpinFermionModel(L=6, beta=1.1, g=2.5)
    phi, source = random_field(model), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    single, double = potential_of(model, "auto", source), potential_of(copy.deepcopy(model).double(), "torch", source)
    polynomials, _ = fit_polynomials([double.action.polynomial_probe(phi, double.pseudofermions, 1e-9)], 12)
    expected = force(double, phi, polynomials)
    assert (force(single, phi, polynomials) - expected).norm() < 2e-5 * expected.norm()


def tuned_chain(*callbacks, samples=0, **settings):
    sampler = HMC(FilteredAction(kernel=settings.pop("kernel", "auto")), bias=settings.pop("bias", False))
    model = SpinFermionModel(**{"L": 4, "beta": 2} | settings)
    return Chain(model, [sampler, *default_tuners(), *callbacks], warmup=40, samples=samples).run()


@pytest.mark.parametrize("flavors", [1, 2, 3, 16])
def test_the_warm_up_fits_polynomials(flavors):
    g = 0.7 * math.sqrt(flavors)  # the vertex has g/√Nf, so this keeps it as in the paper
    assert 2 <= tuned_chain(n_flavors=flavors, g=g).sampler.action.polynomials.degree <= 12


@pytest.mark.parametrize(
    ("sizes", "is_unsafe"),
    [([0.6, 0.62, 0.64], False), ([0.4, 0.5, 0.6], True), ([1.1, 1.1, 1.1], True), ([0.0, 0.0, 0.0], False)],
)
def test_polynomials_are_unsafe_if_e_may_lengthen_a_spinor_on_a_rare_field(sizes, is_unsafe):
    matrices = [size * np.eye(8, k=-1) for size in sizes]  # each power is `size` times as long as the last
    assert may_diverge([make_probe(Filter(1, 1), matrix, matrix) for matrix in matrices]) == is_unsafe


def test_free_fermions_determine_no_polynomials():
    assert tuned_chain(g=0, samples=2).sampler.action.polynomials is None


def test_polynomials_that_fail_are_given_up_and_stop_no_run():
    chain = tuned_chain()
    chain.sampler.action.polynomials = polynomials_of(np.eye(2), np.diag([30.0, 1e3]))
    chain.samples = 30
    chain.run()
    assert chain.finished and chain.sampler.action.polynomials is None and abs(chain.state.record["delta_h"]) < 3


def test_a_chain_moves_even_if_its_polynomials_never_let_it(monkeypatch):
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
