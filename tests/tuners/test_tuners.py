import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sfm
from tests.helpers import BOSONS, Collect
from torch_sfm import HMC, Chain, SpinFermionModel, default_tuners
from torch_sfm.analysis import summarize
from torch_sfm.chain import ChainState
from torch_sfm.fermions import FilteredAction
from torch_sfm.io import recorders
from torch_sfm.recipe import load_recipe
from torch_sfm.tuners import (
    DualAveraging,
    ForceMetric,
    ForceTolerance,
    JumpLength,
    PaperLength,
    PaperMetric,
    PaperStepSize,
)
from torch_sfm.tuners.schedule import window_ends

FREE = SpinFermionModel(L=4, beta=1, r=0.7, g=0)
EXACT_MASS = FREE.boson_eigenvalues()[..., :3]


def leapfrog(**options):
    return HMC(integrator="leapfrog", harmonic=False, drift_first=False, persistence=0, jitter=True, **options)


@given(st.integers(1, 100_000))
def test_windows_rise_to_the_end_of_the_warm_up(warmup):
    ends = window_ends(warmup)
    assert ends[-1] == warmup and ends == sorted(set(ends)) and ends[0] > 0


@pytest.mark.parametrize(("tuner", "spread"), [(ForceMetric, 1e-6), (PaperMetric, 0.15)])
def test_metric_tuners_find_a_gaussians_precision(tuner, spread):
    sampler = HMC()
    chain = Chain(FREE, [sampler, tuner(), *default_tuners()[1:]], warmup=300, samples=0)
    sampler.metric = type(sampler.metric)(3 * EXACT_MASS)
    chain.run()
    assert (sampler.metric.mass / EXACT_MASS).log().square().mean().sqrt() < spread


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_stiff_order_gets_its_mass_although_its_size_hardly_moves(is_resumed):
    sampler, tuner = HMC(), ForceMetric()
    chain = Chain(FREE, [sampler, tuner], warmup=100, samples=0)
    mass, stiffness = sampler.metric.mass, 100.0
    for index, offset in enumerate([0.01, -0.02, 0.015]):
        q = torch.ones_like(sampler.metric.coordinates(chain.state.phi))
        gradient = q.clone()
        q[:, 0, 0, 0] = gradient[:, 0, 0, 0] = 0
        q[index, 0, 0, 0, 0], gradient[index, 0, 0, 0, 0] = 50 + offset, stiffness * offset
        chain.state = ChainState(chain.state.phi, details={"position": q, "gradient": gradient})
        tuner.observe(chain)
    if is_resumed:
        saved, tuner = tuner.state_dict(), ForceMetric()
        tuner.setup(chain)
        tuner.load_state_dict(saved)
    tuner.retune(chain)
    frequency = math.sqrt(stiffness * mass[0, 0, 0] / sampler.metric.mass[0, 0, 0])
    assert frequency * sampler.step_size * sampler.n_steps == pytest.approx(1.8)


class KnownAcceptance(HMC):
    """It draws ΔH as a large lattice would, and moves nothing. So it is cheap, and its acceptance has a closed form."""

    def spread(self):
        return 4 * self.step_size**2

    def mean_acceptance(self):
        return math.erfc(self.spread() / math.sqrt(8))

    def step(self, chain):
        delta_h = self.spread() ** 2 / 2 + self.spread() * float(torch.randn((), generator=chain.generator(self)))
        record = {"acceptance": math.exp(min(-delta_h, 0)), "step_size": self.step_size}
        return ChainState(chain.state.phi, None, record)


@pytest.mark.parametrize("target", [0.6, 0.9])
def test_dual_averaging_reaches_its_target_and_then_freezes(target):
    reached = []
    for seed in range(60):
        sampler, collect = KnownAcceptance(), Collect()
        Chain(FREE, [sampler, DualAveraging(target), collect], warmup=500, samples=10, seed=seed).run()
        assert np.ptp(collect.series("step_size")) == 0
        reached.append(sampler.mean_acceptance())
    assert np.sqrt(np.mean((np.array(reached) - target) ** 2)) < 0.05


@pytest.mark.slow
def test_the_papers_rules_are_met():
    sampler = leapfrog()
    chain = Chain(FREE, [sampler, PaperStepSize(), PaperLength()], warmup=300, samples=0).run()

    def margin(step):
        whole, half = (
            np.mean([sampler.trajectory(chain, size, 1).record["acceptance"] for _ in range(150)])
            for size in (step, step / 2)
        )
        return 2 * whole - half**2

    assert margin(1.13 * sampler.step_size) > 0 > margin(1.77 * sampler.step_size)
    assert sampler.n_steps * sampler.step_size == pytest.approx(np.pi, rel=0.3)  # half a period jumps furthest


@pytest.mark.parametrize("integrator", ["quadrature", "three_stage", "leapfrog"])
@pytest.mark.parametrize("step_size", [0.05, 0.3, 1.1, 1.5])
def test_the_length_is_near_a_quarter_period_whatever_the_step(integrator, step_size):
    sampler = HMC(integrator=integrator)
    sampler.step_size, sampler.n_steps = step_size, 40
    Chain(FREE, [sampler, JumpLength()], warmup=1, samples=0).run()
    assert sampler.step_size <= step_size and 1.5 < sampler.step_size * sampler.n_steps < 1.66


@pytest.mark.slow
def test_the_tolerance_is_loosened_as_far_as_delta_h_allows_unless_it_is_given():
    settings = ["model.L=8", "model.beta=15", "run.warmup=120", "run.samples=0"]
    chain = load_recipe("quick", settings).chain().run()
    sampler, start = chain.sampler, chain.state_dict()

    def changes(factor, is_adaptive=True):
        chain.load_state_dict(start)
        if is_adaptive:
            sampler.action.polynomials = None
        sampler.action.tolerance *= factor
        return np.array([sampler.step(chain).record["delta_h"] for _ in range(20)])

    exact = changes(0.01)
    assert np.std(changes(1) - exact) < 0.25 < np.std(changes(10) - exact)
    assert 0.01 < np.std(changes(0.01, is_adaptive=False) - exact) < 0.25  # they are fitted to add 0.15 at most
    fixed = load_recipe("quick", ["run.warmup=40", "run.samples=0", "sampler.action.tolerance=2e-5"]).chain().run()
    assert fixed.sampler.action.tolerance == 2e-5


def test_the_last_window_tightens_the_tolerance_and_never_loosens_it():
    tuner, sampler = ForceTolerance(), HMC()
    chain = Chain(SpinFermionModel(L=4, beta=1), [sampler, tuner], warmup=4, samples=0).run()

    def after(squared_error):
        sampler.action.tolerance, tuner.squared_errors = 1e-4, [squared_error]
        tuner.retune(chain)
        return sampler.action.tolerance

    assert after(1e3) < after(1e-9) == 1e-4


def test_everything_is_frozen_after_the_warm_up():
    chain = load_recipe("quick", ["run.warmup=40", "run.samples=0"]).chain().run()
    before = chain.sampler.state_dict()
    chain.samples = 20
    torch.testing.assert_close(chain.run().sampler.state_dict(), before, rtol=0, atol=0)


# Each pair of a size, a temperature and an r occurs. The cheap corners come with every r.
SIZES, BETAS, MASSES = (4, 10, 24), (1, 10, 40), (0.5, 1.26, 3)
CORNERS = [
    (f"v{index % 5 + 1}", SIZES[i], BETAS[j], MASSES[k])
    for index, (i, j, k) in enumerate(itertools.product(range(3), repeat=3))
    if SIZES[i] ** 2 * BETAS[j] < 1000 or k == (i + j) % 3
]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("bands", "size", "beta", "r"),
    [pytest.param(*c, marks=[pytest.mark.slow] * (c[1] > 4 or c[2] == 40)) for c in CORNERS],
)
def test_warm_up_works_from_a_cold_start(tmp_path, bands, size, beta, r):
    model = [f"model.bands={bands}", f"model.L={size}", f"model.beta={beta}", f"model.r={r}"]
    recipe = load_recipe("critical_v5", [*model, "run.samples=100", *BOSONS[1:]])
    recipe.chain(*recorders(tmp_path, tensorboard=False, progress=False)).run()
    summary = summarize(tmp_path)
    assert summary.sampler["acceptance"] > 0.55 and summary.sampler["failed"] == 0
    assert [warning for warning in summary.warnings if "drift" in warning or "self-check" in warning] == []


@pytest.mark.slow
def test_warm_up_works_at_twice_the_coupling_and_the_lowest_temperature():
    model = SpinFermionModel(L=8, beta=80, g=1.4 * 2**0.5, r=4 * 1.26)
    off = dict(word.split("=") for word in BOSONS[1:])
    result = torch_sfm.sample(model, warmup=60, samples=40, overrides=off, progress=False)
    assert result.summary.sampler["acceptance"] > 0.55 and result.summary.sampler["failed"] == 0
    assert [warning for warning in result.warnings if "drift" in warning or "self-check" in warning] == []


def test_a_failed_probe_of_the_tolerance_does_not_end_the_warm_up():
    sampler = HMC(FilteredAction(max_iterations=5))
    chain = Chain(SpinFermionModel(L=4, beta=0.8, g=2), [sampler, *default_tuners()], warmup=10, samples=0).run()
    assert chain.finished and chain.state.failure
