"""Over many short and independent runs, the exact value must lie within one error about 68% of the time."""

import math

import numpy as np
import pytest

from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.analysis import Ensemble, fit_exponent
from torch_sfm.interactive.sampling import SampleKeeper, run_of
from torch_sfm.observables import OrderParameter, Susceptibility

MODEL = SpinFermionModel(L=4, beta=0.8, g=0, r=1.0, c=10).frozen()  # a free boson, of which all is known exactly
OTHER_R = 1.1
WINDOW = (1, 30)  # the first three frequencies
WITHIN_ONE_ERROR = 0.68


def exact_values():
    omega = 2 * np.pi / 0.8 * np.arange(1, 4)
    rise = (2 - 2 * np.cos(0.1 * omega)) / (10 * 0.1) ** 2
    exponent = np.polyfit(np.log(omega), np.log(rise), 1)[0]
    return {"number": 3 / 1.0, "entry of an array": 3 / (1.0 + 2), "reweighted": 3 / OTHER_R, "exponent": exponent}


def estimates(seed, samples):
    sampler = HMC(integrator="leapfrog", step_spread=0)
    sampler.step_size = 0.9  # a short trajectory, which gives τ_int ≈ 2.3, so that naive errors would be too small
    keeper = SampleKeeper()
    chain = Chain(MODEL, [sampler, OrderParameter(), Susceptibility(), keeper], warmup=0, samples=samples, seed=seed)
    ensemble = Ensemble.of(run_of(chain.run(), [keeper.stored_chain(chain)], []))
    mean, error = ensemble.spectrum("susceptibility")
    found = {
        "number": ensemble.observables["chi"],
        "reweighted": Ensemble.reweighted(ensemble, OTHER_R).observables["chi"],
        "exponent": fit_exponent(ensemble, "delta", omega_window=WINDOW),
    }
    return {name: (each.mean, each.error) for name, each in found.items()} | {
        "entry of an array": (mean[0, 1, 0], error[0, 1, 0])
    }


@pytest.mark.slow
def test_errors_cover_the_exact_values_as_often_as_they_should():
    runs = [estimates(seed, samples=256) for seed in range(300)]
    margin = 4 * math.sqrt(WITHIN_ONE_ERROR * (1 - WITHIN_ONE_ERROR) / len(runs))
    for name, exact in exact_values().items():
        means, errors = np.array([run[name] for run in runs]).T

        def coverage(target, errors=errors, means=means):
            return np.mean(abs(means - target) < errors)

        print(f"{name}: {coverage(exact):.3f}, with a relative error of {errors.mean() / exact:.3f}")
        assert coverage(exact) == pytest.approx(WITHIN_ONE_ERROR, abs=margin), name
        assert coverage(exact, errors / 1.5) < WITHIN_ONE_ERROR - margin, name  # errors that ignore τ_int
        assert abs(means.mean() - 1.05 * exact) > 4 * means.std() / math.sqrt(len(runs)) > abs(means.mean() - exact)
