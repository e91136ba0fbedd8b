"""Antithetic momenta must keep the distribution of fresh ones, and make the average of χ converge faster."""

import numpy as np
import pytest
import torch

from tests.helpers import PLANTED, Collect, assert_agrees, assert_differs
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.chain import ChainState
from torch_sfm.lattice.fourier import make_real
from torch_sfm.observables import OrderParameter
from torch_sfm.samplers import Metric

MODELS = {
    "O(3)": {"L": 4, "beta": 0.4},
    "Ising, odd slices, oblong": {"L": 4, "Ly": 6, "beta": 0.5, "n_components": 1},
    "XY, in torch": {"L": 4, "beta": 0.2, "n_components": 2, "precision": "double"},
}
DRAWS = 3000


def chain_of(name):
    settings = dict(MODELS[name])
    is_double = settings.pop("precision", None)
    model = SpinFermionModel(**settings)
    return Chain(model.double() if is_double else model, [HMC()], warmup=0, samples=0).run()


def old_and_new_momenta(chain):
    """Return many fresh momenta, and the one that the sampler lets follow on each."""
    sampler, phi = chain.sampler, chain.state.phi
    q = sampler.metric.coordinates(phi)
    old = [sampler.metric.draw_momentum(q, chain.generator(sampler)) for _ in range(DRAWS)]
    new = []
    for momentum in old:
        chain.state = ChainState(phi, momentum)
        new.append(sampler._refresh_momentum(chain, q))
    return torch.stack(old), torch.stack(new)


def moments(momenta):
    """Return the mean square of a degree of freedom, for each of the three kinds of mode, and its fourth power."""
    free = make_real(torch.rand_like(momenta[0]) + 1)
    is_real = free[..., 1] == 0
    in_planes = torch.zeros_like(is_real)
    in_planes[..., [0, -1]] = True
    squares = {
        "its own opposite": momenta[:, is_real][..., :1].square(),
        "stored with its opposite": 2 * momenta[:, in_planes & ~is_real].square(),
        "the rest": momenta[:, ~in_planes].square(),
    }
    means = {name: [square.mean((1, 2)), square.square().mean((1, 2)) / 3] for name, square in squares.items()}
    return {name: torch.stack(pair, 1).numpy() for name, pair in means.items()}


ONES = dict.fromkeys(["its own opposite", "stored with its opposite", "the rest"], 1)


@pytest.mark.parametrize("name", MODELS)
def test_a_momentum_that_follows_a_fresh_one_is_normal_and_opposes_it(name):
    old, new = old_and_new_momenta(chain_of(name))
    torch.testing.assert_close(make_real(new.clone()), new, rtol=0, atol=0)
    assert_agrees(moments(new), ONES, max_error=0.04)
    lengths = [momenta.square().sum((1, -1)).flatten(1).numpy() for momenta in (old, new)]
    correlations = [np.corrcoef(before, after)[0, 1] for before, after in zip(lengths[0].T, lengths[1].T, strict=True)]
    assert max(correlations) < -0.2  # it is −0.27 for a single real number, and its error is 0.02


def test_a_wrong_median_is_caught(monkeypatch):
    right = Metric.median_squares
    monkeypatch.setattr(Metric, "median_squares", lambda *arguments: PLANTED * right(*arguments))
    assert_differs(moments(old_and_new_momenta(chain_of("O(3)"))[1]), ONES)


@pytest.mark.parametrize(("persistence", "is_antithetic"), [(None, True), (0, False)])
def test_a_free_boson_has_its_exact_chi_and_by_default_opposes_the_sample_before_the_last(persistence, is_antithetic):
    model = SpinFermionModel(L=4, beta=0.2, r=0.7, g=0)
    sampler, collect = HMC(persistence=persistence, step_spread=0), Collect()
    sampler.step_size = np.pi / 2
    Chain(model, [sampler, OrderParameter(), collect], warmup=0, samples=2000).run()
    chi = collect.series("chi") / (3 / model.r)
    assert_agrees(chi, 1, max_error=0.03)
    # φ² sums all modes, so its error is small enough to show a planted one.
    variance = float((sampler.metric.multiplicity / model.action.eigenvalues()).sum()) / model.lattice.volume
    assert_agrees(collect.series("phi2"), 3 * variance, max_error=0.01 * 3 * variance)
    assert_differs(PLANTED * collect.series("phi2"), 3 * variance)
    lagged = (chi[2:] - 1) * (chi[:-2] - 1)
    if is_antithetic:
        assert_differs(lagged, 0)
        assert lagged.mean() < 0
    else:
        assert_agrees(lagged, 0, max_error=0.03)
