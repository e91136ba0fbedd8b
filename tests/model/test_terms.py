"""A user's terms add up, have true gradients and slopes, and leave the built-in ones as they are."""

import numpy as np
import pytest
import torch

from tests.helpers import random_field
from tests.model.own_models import ExtraMass
from torch_sfm import HMC, Chain, SfmError, SpinFermionModel, Term, default_tuners
from torch_sfm.analysis import one_loop
from torch_sfm.model.terms import term as term_module
from torch_sfm.model.traits import is_linear_in_r

TINY = {"L": 4, "Ly": 6, "beta": 0.4}
WIDE = TINY | {"u": 0.7, "disorder": {"r": 0.2}}


class Mass(Term):
    def __init__(self, mass=1.0):
        self.half = mass / 2

    def value(self, model, phi):
        return model.dtau * self.half * phi.square().sum()


class MassByHand(Mass):
    factor = 2

    def gradient(self, model, phi):
        return model.dtau * self.factor * self.half * phi


class Sextic(Term):
    def __init__(self, w=1.0):
        self.w = w

    def value(self, model, phi):
        return model.dtau * self.w / 6 * phi.square().sum(0).pow(3).sum()


class PowerOfR(Term):
    def __init__(self, power):
        self.power = power

    def value(self, model, phi):
        return model.dtau * model.r**self.power * phi.square().sum()


@pytest.mark.parametrize("kind", [SpinFermionModel, ExtraMass])
def test_terms_add_to_the_action_and_to_its_gradient(kind):
    plain, model = kind(**WIDE), kind(terms=Sextic(0.3) + MassByHand(2), **WIDE)
    phi = random_field(model).requires_grad_()
    square = phi.square().sum(0)
    expected = plain.boson_action(phi) + 0.1 * (0.05 * square**3 + square).sum()
    (gradient,) = torch.autograd.grad(expected, phi)
    phi = phi.detach()
    torch.testing.assert_close(model.boson_action(phi), expected.detach())
    torch.testing.assert_close(model.action.value(phi), expected.detach())
    torch.testing.assert_close(model.action.terms.gradient(model, phi), gradient)


def test_autograd_sees_only_the_term_that_has_no_gradient(monkeypatch):
    seen, autograd = [], term_module.autograd_gradient
    monkeypatch.setattr(
        term_module,
        "autograd_gradient",
        lambda value, phi: seen.append(type(value.func.__self__)) or autograd(value, phi),
    )
    Chain(SpinFermionModel(terms=Sextic() + MassByHand(), **WIDE), [HMC()], warmup=0, samples=1).run()
    assert set(seen) == {Sextic}


@pytest.mark.parametrize("term", [Mass(1.5), MassByHand(1.5), Mass(1) + MassByHand(0.5)], ids=repr)
def test_a_term_of_mass_gives_the_trajectory_and_the_one_loop_of_a_larger_r(term):
    models = SpinFermionModel(r=1, terms=term, g=0, **TINY), SpinFermionModel(r=2.5, g=0, **TINY)
    np.testing.assert_allclose(*(one_loop(model.replace(g=1)).inverse_chi for model in models), rtol=1e-7)
    ends = []
    for model in models:
        chain = Chain(model.double(), [HMC(harmonic=False)], warmup=0, samples=1)
        chain.generator = lambda callback: torch.Generator().manual_seed(1)  # a chain's own depend on its model
        ends.append(chain.run().state)
    assert ends[0].record["delta_h"] == pytest.approx(ends[1].record["delta_h"], abs=1e-6)
    torch.testing.assert_close(ends[0].phi, ends[1].phi)


def test_a_gradient_that_is_off_by_five_percent_is_refused():
    class Wrong(MassByHand):
        factor = 2.1

    with pytest.raises(SfmError, match=r"Wrong\.gradient does not give the gradient of Wrong\.value"):
        Chain(SpinFermionModel(terms=Sextic() + Wrong(), **WIDE), [HMC(), *default_tuners()])


def test_slopes_equal_their_closed_forms():
    model = SpinFermionModel(r=1.5, terms=Sextic(0.3) + PowerOfR(2), **WIDE).frozen()
    square = (phi := random_field(model)).square().sum(0)
    assert model.slope(phi, "r") == pytest.approx(0.1 * (0.5 + 2 * 1.5) * float(square.sum()))
    assert model.slope(phi, "u") == pytest.approx(0.1 / 4 * float(square.square().sum()))
    assert model.slope(phi, "w") == pytest.approx(0.1 / 6 * float(square.pow(3).sum()))
    with pytest.raises(SfmError, match="no parameter v"):
        model.slope(phi, "v")


def test_only_an_action_that_is_linear_in_r_can_be_reweighted():
    class VertexOfR(SpinFermionModel):
        def vertex_field(self, phi):
            return self.r * super().vertex_field(phi)

    assert is_linear_in_r(SpinFermionModel(terms=PowerOfR(1) + Sextic(), **WIDE)) and is_linear_in_r(ExtraMass(**WIDE))
    assert not is_linear_in_r(SpinFermionModel(terms=PowerOfR(2), **WIDE)) and not is_linear_in_r(VertexOfR(**WIDE))


def test_a_model_keeps_its_own_terms_and_describes_them_as_they_are():
    term = Mass(1)
    model = SpinFermionModel(terms=term + Mass(3), **TINY)
    frozen = model.frozen()
    term.mass = 8
    assert term.half == 4 and model.settings == frozen.settings
    next(iter(model.terms)).mass = 2
    assert model.replace(r=2).settings["terms"] == {
        "mass": {"name": "Mass", "mass": 2},
        "mass_2": {"name": "Mass", "mass": 3},
    }
    assert frozen.settings["terms"]["mass"]["mass"] == 1
    with pytest.raises(SfmError, match="frozen"):
        next(iter(frozen.terms)).mass = 2


@pytest.mark.parametrize("terms", [Sextic, [Sextic(), 3], "sextic"], ids=["a class", "a number", "a name"])
def test_what_is_no_term_gets_a_message(terms):
    with pytest.raises(SfmError, match=r"model\.terms is .* derived from Term"):
        SpinFermionModel(terms=terms, **TINY)
