"""A chain samples the model that it is labelled with, whatever is done to the objects that it was made from."""

import copy

import pytest
import torch

from torch_sfm import HMC, Callback, Chain, Observable, SfmError, SpinFermionModel, default_tuners
from torch_sfm.chain import ChainState
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, Propagator
from torch_sfm.observables import Identity, OrderParameter, phase_noise
from torch_sfm.samplers import Metric


def small(**settings):
    return SpinFermionModel(**{"L": 4, "beta": 0.4} | settings)


def callbacks():
    return [HMC(), *default_tuners(), OrderParameter(), Identity(every=1)]


def chain_of(model, members=None):
    return Chain(model, members or callbacks(), warmup=4, samples=2)


def assert_same(chain, expected):
    assert torch.equal(chain.state.phi, expected.state.phi)
    for name in ("phi2", "identity"):
        assert chain.state.measurements.get(name) == expected.state.measurements.get(name)


def test_a_chain_on_an_edited_model_equals_one_on_a_model_made_so():
    model = small()
    model.beta = 1.0
    assert_same(chain_of(model).run(), chain_of(small(beta=1.0)).run())


def test_a_chain_goes_on_from_a_field_that_was_changed_by_hand():
    edited, expected = chain_of(small()).run(), chain_of(small()).run()
    edited.state.phi.neg_()  # the coordinates that the state carries are now those of another field
    expected.state = ChainState(-expected.state.phi, expected.state.momentum)
    edited.samples = expected.samples = 3
    assert_same(edited.run(), expected.run())


def test_a_users_metric_draws_the_momenta():
    class AtRest(Metric):
        def draw_momentum(self, like, generator):
            return torch.zeros_like(like)

    chain = Chain(small(), [HMC()], warmup=0, samples=1)
    chain.sampler.metric = AtRest(chain.sampler.metric.mass)
    chain.sampler.step_size = 1e-9
    assert chain.run().state.momentum.abs().max() < 1e-6 and chain.state.carried == {}


def test_an_edit_of_the_users_model_does_not_reach_the_chain():
    model = small(r=1)
    chain = chain_of(model)
    model.r = 8
    assert chain.model.r == 1
    assert_same(chain.run(), chain_of(small(r=1)).run())


@pytest.mark.parametrize("duplicate", [lambda chain: chain, copy.deepcopy])
def test_the_chains_model_can_be_neither_edited_nor_assigned(duplicate):
    chain = duplicate(chain_of(small()))
    with pytest.raises(SfmError, match=r"r cannot be set.*move_to"):
        chain.model.r = 8
    with pytest.raises(SfmError, match=r"chain\.model cannot be assigned"):
        chain.model = small(r=8)


def test_chains_that_share_their_callbacks_each_go_as_if_alone():
    models = [small(r=1), small(r=8, beta=0.6)]
    shared = callbacks()
    chains = [chain_of(model, shared) for model in models]
    alone = [chain_of(model) for model in models]
    for samples in (1, 3):  # each is extended after the other has run
        for chain, expected in zip(chains, alone, strict=True):
            chain.samples = expected.samples = samples
            assert_same(chain.run(), expected.run())
            assert shared[0].step_size == expected.sampler.step_size


def test_two_samplers_that_share_an_action_each_sample_their_own_model():
    action = FilteredAction()
    first, _ = (chain_of(small(g=g), [HMC(action)]) for g in (1, 3))
    assert_same(first.run(), chain_of(small(g=1), [HMC()]).run())


def test_a_list_serves_one_chain_after_another():
    class Masses(Callback):
        saved = ("seen",)

        def __init__(self):
            self.seen = []

        def on_sample(self, chain):
            self.seen.append(chain.sampler.action.model.r)

    masses = Masses()
    shared = [*callbacks(), masses]
    for r in (1, 8):
        chain_of(small(r=r), shared).run()
    assert masses.seen == [1, 1, 8, 8]


def test_a_running_chain_keeps_its_callbacks():
    sampler = HMC()

    class Nested(Callback):
        def on_sample(self, chain):
            Chain(small(r=8), [sampler])

    with pytest.raises(SfmError, match="hmc serves a running chain"):
        chain_of(small(), [sampler, Nested()]).run()
    assert chain_of(small(), [sampler]).run().finished


def test_a_second_propagator_leaves_the_first_alone():
    class TwoFields(Observable):
        def measure(self, chain, phi):
            source = phase_noise(chain.model, chain.generator(self))
            expected = Propagator(chain.model, phi).green(source)
            first = chain.propagator(phi)
            chain.propagator(0 * phi).green(source)
            torch.testing.assert_close(first.green(source), expected)
            return {"checked": 1}

    assert chain_of(small(), [HMC(), TwoFields()]).run().state.measurements["checked"]


def test_an_observable_that_edits_its_field_changes_nothing_else():
    class Centred(Observable):
        def measure(self, chain, phi):
            phi -= phi.mean()
            return {}

    assert_same(chain_of(small(), [Centred(), *callbacks()]).run(), chain_of(small()).run())


@pytest.mark.parametrize("action", [FilteredAction, ExactAction, lambda: PaperAction(solver="gmres")])
def test_a_chain_has_one_solver(action):
    chain = chain_of(small(), [HMC(action())])
    assert chain.propagator(chain.state.phi).complement.solver is chain.fast_action.fast_solver is chain.solver
    assert getattr(chain.sampler.action, "fast_solver", chain.solver) is chain.solver


@pytest.mark.parametrize(("kernel", "persistence"), [("auto", 0), ("torch", 0), ("auto", 0.9)])
def test_the_carried_coordinates_stay_those_of_a_real_field(kernel, persistence):
    """Their redundant parts feel no u, so at r < 0 any rounding there would grow in each trajectory."""
    members = [HMC(FilteredAction(kernel=kernel), persistence=persistence), *default_tuners()]
    chain = Chain(small(r=-8, u=4, beta=2.5, g=0.1), members, warmup=30, samples=100).run()
    metric = chain.sampler.metric
    for carried in (chain.state.position, chain.state.momentum):
        torch.testing.assert_close(carried, metric.coordinates(metric.field(carried)), rtol=0, atol=1e-3)
