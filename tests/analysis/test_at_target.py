"""Reweighting to the target, against the closed forms of a free boson."""

import numpy as np
import pytest

from tests.free_boson import FREE, exact_chi, exact_r, free_run, scatter_over_error
from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm import Result, SfmError, SpinFermionModel, sample
from torch_sfm.analysis import Ensemble, InverseChi, fit_exponent
from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.observables import Identity

TRUE_R = exact_r(0.75)
AT_TARGET = SpinFermionModel(**FREE, r=TRUE_R)


@pytest.mark.thorough
@pytest.mark.parametrize("widening", [0.0, 0.5], ids=["plain", "weighted"])
def test_numbers_and_arrays_are_those_of_the_target(widening):
    result = Result(free_run(0.85 * TRUE_R, 12_000, memory=0, widening=widening))
    assert_agrees(result["r_at_target"], TRUE_R, max_error=0.015)
    assert_differs(result["r_at_target"], 0.85 * TRUE_R)
    mean, error, _ = result["susceptibility_at_target"]
    assert_agrees((mean, error), exact_chi(AT_TARGET), max_error=0.04)
    assert_differs((mean, error), PLANTED * exact_chi(AT_TARGET))
    assert_differs(result["susceptibility"][:2], exact_chi(AT_TARGET))
    at_target = result.numbers["at_target"]
    assert at_target["chi_q1"]["mean"] == pytest.approx(at_target["chi"]["mean"] / 4)
    assert mean[0, 0, 0] == pytest.approx(at_target["chi"]["mean"], rel=0.005)


@pytest.mark.thorough
def test_the_errors_equal_the_scatter_over_seeds():
    ensembles = [Ensemble.at_target(free_run(TRUE_R * (0.9 + 0.002 * seed), 400, seed)) for seed in range(60)]
    r = [each.observables["r_at_target"] for each in ensembles]
    assert_agrees(scatter_over_error([each.mean for each in r], [each.error for each in r], TRUE_R), 1, max_error=0.1)
    means, errors = np.array([each.spectrum("susceptibility") for each in ensembles]).transpose(1, 0, 2, 3, 4)
    for mode in ((0, 0, 0), (0, 1, 0), (1, 0, 0)):
        found = scatter_over_error(means[:, *mode], errors[:, *mode], exact_chi(AT_TARGET)[mode])
        assert_agrees(found, 1, max_error=0.1)
    joined = Ensemble.at_target([each.runs[0] for each in ensembles])
    assert_agrees(joined.observables["r_at_target"], TRUE_R, max_error=0.012)
    assert "R = 0.75" in label(joined) and "r =" not in label(joined)


def test_the_identity_estimator_follows_r():
    """It has no noise for a free boson. So any mismatch with the plain χ⁻¹(0,0), which it subtracts, would show."""
    ensemble = Ensemble.at_target(free_run(0.8 * TRUE_R, 300, more=[Identity(every=1)]))
    virial, chi = (ensemble.blocks(f"identity_{name}").mean for name in ("virial", "susceptibility"))
    assert virial[0, 0, 0] / chi[0, 0, 0] == pytest.approx(ensemble.model.r / 3, rel=1e-4)
    assert InverseChi(ensemble).estimator == "identity"


def test_a_target_out_of_reach_is_named_and_the_sampled_results_stay():
    result = Result(free_run(8 * TRUE_R, 200))
    assert "r_at_target" not in list(result) and result["chi"].error > 0
    assert "out of reach" in result.warnings[0] and "model.r=5.33" in result.warnings[0]
    with pytest.raises(SfmError, match="out of reach"):
        Ensemble.at_target(result)


def test_a_run_at_the_right_r_that_cannot_be_reweighted_is_told_to_sample_more(monkeypatch):
    monkeypatch.setattr("torch_sfm.analysis.estimates.balance._TRIED_SHIFTS", np.empty(0))
    monkeypatch.setattr("torch_sfm.analysis.estimates.target._NOISE_ERRORS", 4)  # so that it holds for any seed
    warning = Result(free_run(TRUE_R, 200)).warnings[0]
    assert "raise run.samples" in warning and "run.warmup" not in warning


def test_a_small_lattice_gets_its_exponents_from_the_lowest_points():
    keys = {
        "target.correlation_ratio": 0.75,
        "target.start": "theory",
        "observables": ["order_parameter", "susceptibility", "identity"],
    }
    result = sample(SpinFermionModel(L=8, beta=0.8, g=0.0), warmup=60, samples=200, progress=False, overrides=keys)
    for name, exponent in result.exponents.items():
        assert abs(exponent.mean - exponent.one_loop) < 4 * exponent.error + 1e-4, name
    assert result.exponents["z_delta"] == fit_exponent(result, "z_delta")
    assert sum("lowest 3 points" in note for note in result.numbers["notes"]) == 2
