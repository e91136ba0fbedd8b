"""A chain that moves to another model in its warm-up."""

import pytest
import torch

from tests.helpers import assert_same_samples
from torch_sfm import HMC, Callback, Chain, Observable, Run, SfmError, SpinFermionModel, Term, Tuner, recorders
from torch_sfm import default_tuners as tuners
from torch_sfm.chain.state import scalars_of
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, SchurAction
from torch_sfm.observables import Identity, OrderParameter, SuperfluidDensity


def bands(mu):
    return {name: {"hoppings": {(1, 0): 1.0, (0, 1): 0.5}, "mu": mu} for name in "xy"}


MODEL = SpinFermionModel(L=4, beta=0.4, bands=bands(-0.5))


class Doped(SpinFermionModel):
    def __init__(self, doping, **settings):
        super().__init__(L=4, beta=0.4, bands=bands(-doping), **settings)


class Anisotropy(Term):
    def __init__(self, strength):
        self.strength = strength

    def value(self, model, phi):
        return self.strength * phi[0].square().sum()


class Table(Observable):
    def setup(self, chain):
        self.table = chain.model.kinetic_eigenvalues().abs().mean() + chain.model.r

    def measure(self, chain, phi):
        return {"table": self.table}


class Mover(Tuner):
    """Raises r and μ at the end of each window, the last one included."""

    def retune(self, chain):
        chain.move_to(chain.model.replace(r=chain.model.r + 0.25, bands=bands(chain.step / 100)))


class Stop(Callback):
    def __init__(self, step):
        self.step = step

    def on_warmup_step(self, chain):
        if chain.step == self.step:
            chain.stop("test")

    on_sample = on_warmup_step


@pytest.mark.parametrize(
    ("action", "changes"),
    [
        (FilteredAction, {"r": 3.0}),
        (FilteredAction, {"bands": bands(0.3), "g": 2.0, "u": 0.5, "n_flavors": 1, "slicing": "exponential"}),
        (SchurAction, {"bands": bands(0.3), "disorder": {"g": 0.1, "r": 0.1, "seed": 1}}),
        (PaperAction, {"bands": bands(0.3)}),
        (ExactAction, {"bands": bands(0.3)}),
    ],
)
def test_a_moved_chain_equals_one_that_was_made_at_the_new_model(action, changes):
    def chain_of(model):
        observables = [OrderParameter(), Identity(every=1), SuperfluidDensity(every=1), Table()]
        return Chain(model, [HMC(action()), *tuners(), *observables, Stop(4)], warmup=8, samples=1)

    moved = chain_of(MODEL).run()
    before = moved.state_dict()
    made = chain_of(MODEL.replace(**changes))
    made.load_state_dict(before | {"carried": {}})  # the same field, tuning and random numbers
    moved.move_to(moved.model.replace(**changes))
    assert moved.first_model.settings == MODEL.settings and moved.model.settings == made.model.settings
    assert not moved.state.carried and moved.stream == before["stream"]
    assert torch.equal(moved.run().state.phi, made.run().state.phi)
    assert scalars_of(moved.state.measurements) == scalars_of(made.state.measurements)


def stored_chain(folder, *more):
    writers = recorders(folder, tensorboard=False, progress=False)
    return Chain(MODEL, [HMC(SchurAction()), Mover(), *tuners(), Identity(), *more, *writers], warmup=12, samples=3)


def test_a_resume_after_a_move_is_bit_for_bit(tmp_path):
    threads = torch.get_num_threads()
    whole = stored_chain(tmp_path / "whole").run()
    for step in (5, 12, 13, None):
        pieces = stored_chain(tmp_path / "pieces", Stop(step)).run()
    assert pieces.model.settings == whole.model.settings and torch.get_num_threads() == threads
    assert whole.model.band_pair[0].mu == 0.12 and whole.first_model.r == MODEL.r
    assert_same_samples(tmp_path / "whole", tmp_path / "pieces")
    assert Run(tmp_path / "pieces").model.r == whole.model.r > MODEL.r


def test_a_move_between_two_runs_outlasts_the_checkpoint(tmp_path):
    chain = stored_chain(tmp_path, Stop(2)).run()
    chain.move_to(chain.model.replace(u=0.5))
    assert chain.run().model.u == Run(tmp_path).model.u == 0.5


def test_what_a_subclass_works_out_follows_its_arguments_through_moves():
    chain = Chain(Doped(0.1), [HMC()])
    chain.move_to(chain.model.replace(doping=0.2, r=2))
    resumed = Chain(Doped(0.1), [HMC()])
    resumed.load_state_dict(chain.state_dict())
    resumed.move_to(resumed.model.replace(doping=0.3))
    assert resumed.model.settings == Doped(0.3, r=2).settings


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MODEL.replace(Ly=6), "has another Ly"),
        (MODEL.replace(beta=0.8), "has another n_slices"),
        (MODEL.replace(Q=(0, 0), twist=(1, 0)), "has another Q, twist"),
        (MODEL.replace(terms=Anisotropy(1)), "cannot change the model's terms"),
        (MODEL.replace(beta=4, dtau=1), "model.dtau is 1"),
        (Doped(0.5), "not a Doped"),
    ],
)
def test_a_move_that_cannot_be_made_is_refused(model, message):
    chain = Chain(MODEL, [HMC()])
    with pytest.raises(SfmError, match=message):
        chain.move_to(model)
    assert chain.model is chain.first_model


@pytest.mark.parametrize("samples", [0, 1])
def test_a_move_after_the_warm_up_is_refused(samples):
    chain = Chain(MODEL, [HMC()], warmup=1, samples=samples).run()
    with pytest.raises(SfmError, match="only in the warm-up"):
        chain.move_to(MODEL.replace(r=2))
