"""The field from which a new chain begins."""

import math

import pytest
import torch

from tests.helpers import BOSONS, Z_LIMIT, sample
from torch_sfm import HMC, Chain, Run, SfmError, SpinFermionModel
from torch_sfm.theory.mean_field import mean_field

ORDERED = SpinFermionModel(L=8, beta=4, g=0, r=-4, u=4)  # its potential is lowest at |φ| = √(−r/u) = 1


def begun(**arguments):
    return Chain(ORDERED, [HMC(**arguments)], warmup=0, samples=0).run()


@pytest.mark.parametrize(("initial_order", "expected"), [(None, 1), (0, 0), (2.5, 2.5)])
def test_the_first_field_has_the_order_that_was_asked_for(initial_order, expected):
    assert mean_field(ORDERED) == pytest.approx(1, rel=0.02)
    order = begun(initial_order=initial_order).state.phi.mean((1, 2, 3))
    thermal_spread = 1 / math.sqrt(ORDERED.beta * ORDERED.L**2 * math.sqrt(ORDERED.u))  # from the lightest mass
    assert (order - torch.tensor([expected, 0, 0])).abs().max() < Z_LIMIT * thermal_spread < 0.5


def test_chains_with_different_starts_do_not_share_their_random_numbers():
    assert len({begun(initial_order=order).stream for order in (None, 0, 1, 1)}) == 3


def test_a_run_with_a_chosen_start_resumes_exactly(tmp_path):
    keys = ["sampler.initial_order=0.5", *BOSONS]
    assert sample(tmp_path / "whole", "run.samples=6", *keys) == 0
    for samples in (3, 6):
        assert sample(tmp_path / "in_parts", f"run.samples={samples}", *keys) == 0
    whole, in_parts = (Run(tmp_path / name).series("chi")[0].tolist() for name in ("whole", "in_parts"))
    assert whole == in_parts and len(whole) == 6


@pytest.mark.parametrize("order", [-1, math.inf, math.nan])
def test_an_impossible_order_is_refused(order):
    with pytest.raises(SfmError, match="initial_order is"):
        HMC(initial_order=order)
