import math
import weakref

import pytest
import torch

from torch_sfm import HMC, Callback, Chain, Observable, SfmError, SpinFermionModel, default_tuners
from torch_sfm.chain.random import RandomStreams

MODEL = SpinFermionModel(L=4, beta=0.5)


def chain_with(*callbacks, **options):
    return Chain(MODEL, [HMC(), *default_tuners(), *callbacks], **{"warmup": 12, "samples": 8} | options)


class Noisy(Observable):
    interrupt_at = None

    def measure(self, chain, phi):
        noise = float(torch.rand((), generator=chain.generator(self)))
        if chain.samples_done == self.interrupt_at:
            self.interrupt_at = None
            chain.stop("test", drop_trajectory=True)
        return {"noise": noise}


def test_a_dropped_trajectory_leaves_no_trace():
    noisy = Noisy()
    noisy.interrupt_at = 3
    broken, whole = chain_with(noisy).run(), chain_with(Noisy()).run()
    assert broken.samples_done == 3
    assert torch.equal(broken.run().state.phi, whole.state.phi)
    assert broken.state.measurements == whole.state.measurements


def test_seed_and_index_each_change_the_chain():
    fields = [chain_with(**options).run().state.phi for options in ({}, {}, {"seed": 2**32}, {"index": 1})]
    assert [torch.equal(fields[0], other) for other in fields[1:]] == [True, False, False]
    seeds = {RandomStreams(7, index, torch.device("cpu"))["hmc"].initial_seed() % 2**32 for index in range(3000)}
    assert len(seeds) == 3000


def test_a_restore_refuses_what_it_does_not_know():
    class Counter(Callback):
        saved = ("count",)
        count = 0

    with pytest.raises(SfmError, match="differ in the callbacks counter"):
        chain_with().load_state_dict(chain_with(Counter()).state_dict())


def test_a_measurement_that_is_not_finite_stops_the_chain():
    class Broken(Observable):
        def measure(self, chain, phi):
            return {"bad": math.nan}

    with pytest.raises(SfmError, match="broken gave a bad that is not finite"):
        chain_with(Broken()).run()


def test_the_last_trajectorys_arrays_make_room_for_the_observables():
    class Watcher(Observable):
        gradient = None

        def measure(self, chain, phi):
            # The sampler keeps its latest gradient, and has by now computed a newer one.
            return {"is_freed": float(self.gradient is None or self.gradient() is None)}

        def on_sample(self, chain):
            assert chain.state.measurements["is_freed"]
            if chain.state.details:
                self.gradient = weakref.ref(chain.state.details["gradient"])

    watcher = Watcher()
    chain_with(watcher).run()
    assert watcher.gradient is not None


def test_a_chain_needs_one_sampler_and_distinct_names():
    with pytest.raises(SfmError, match="one sampler"):
        Chain(MODEL, [])
    with pytest.raises(SfmError, match="named noisy"):
        chain_with(Noisy(), Noisy())
