import numpy as np
import pyerrors
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.analysis.synthetic import ar1
from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm import SfmError
from torch_sfm.statistics import Blocks, gamma_method, jackknife, r_hat
from torch_sfm.statistics.running import RunningSeries


@pytest.mark.parametrize("tau", [1, 4, 40])
def test_tau_int_equals_that_of_ar1_and_of_pyerrors(tau):
    chains = list(ar1(np.random.default_rng(tau), tau, 2, 30_000))
    ours = gamma_method(chains)
    assert abs(ours.tau_int - tau) < 4 * ours.tau_int_error
    theirs = pyerrors.Obs([chains[0]], ["e"])
    theirs.gamma_method()
    one = gamma_method(chains[0])
    assert one.tau_int == pytest.approx(2 * theirs.e_tauint["e"], rel=1e-6)
    assert one.error == pytest.approx(theirs.dvalue, rel=1e-6)


def test_errors_cover_the_truth_and_naive_ones_do_not():
    series = ar1(np.random.default_rng(0), 8, 600, 4000)
    ratios = [jackknife(lambda m: m[0] / m[1], Blocks.from_series([np.stack([x + 2, x**2], 1)], 80)) for x in series]
    limit = 4 * np.sqrt(0.68 * 0.32 / len(series))
    assert np.mean([abs(e.mean) < e.error for e in map(gamma_method, series)]) == pytest.approx(0.68, abs=limit)
    assert np.mean([abs(value - 2) < error for value, error in ratios]) == pytest.approx(0.68, abs=limit)
    assert np.mean(abs(series.mean(1)) < series.std(1) / np.sqrt(4000)) < 0.68 - limit


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30))
def test_the_jackknife_of_a_mean_is_its_standard_error(values):
    values = np.array(values) * (1 + 2j)
    _, error = jackknife(lambda mean: mean, Blocks.from_series([values], 1))
    assert error == pytest.approx(values.real.std(ddof=1) / np.sqrt(len(values)) * (1 + 2j), abs=1e-9)


def test_degenerate_series_give_no_false_precision():
    assert np.isnan(gamma_method(np.array([1.0, 2.0])).error)
    assert np.isnan(gamma_method([]).mean)
    constant = gamma_method(np.full(50, 0.1))
    assert constant.error == 0 and np.isnan(constant.effective_samples)


@pytest.mark.parametrize("function", [gamma_method, r_hat, lambda table: Blocks.from_series(table, 10)])
def test_swapped_axes_are_refused(function):
    table = ar1(np.random.default_rng(0), 19, 4, 2000)
    function(table)
    for swapped in (table.T, list(table.T)):
        with pytest.raises(SfmError, match="2000 chains of 4 samples"):
            function(swapped)


@pytest.mark.parametrize("given", [np.ones((2, 50, 3)), np.ones(50) * 1j])
def test_a_sample_must_be_one_real_number(given):
    with pytest.raises(SfmError, match="one real number"):
        gamma_method(given)


def test_a_short_chain_beside_a_long_one_raises_no_false_alarm():
    rng = np.random.default_rng(0)
    assert np.median([r_hat([ar1(rng, 3, 600), ar1(rng, 3, 8)]) for _ in range(40)]) < 1.02
    assert r_hat([ar1(rng, 3, 600), ar1(rng, 3, 200) + 2]) > 1.1


def test_r_hat_sees_a_shift_or_another_spread():
    chains = list(ar1(np.random.default_rng(1), 3, 4, 2000))
    assert r_hat(chains) < 1.01 and r_hat([chains[0][:500], *chains[1:]]) < 1.02
    assert r_hat([chains[0] + 1.5, *chains[1:]]) > 1.1
    assert r_hat([chains[0] * 4, *chains[1:]]) > 1.1


def test_the_running_tau_needs_bounded_memory():
    series, running = ar1(np.random.default_rng(2), 10, 50_000), RunningSeries()
    for value in series:
        running.add(value)
    assert len(running.blocks) < 2048
    assert running.tau_int() == pytest.approx(10, rel=0.3)  # four of its standard errors


def test_weighted_errors_equal_the_scatter():
    """Samples of a normal distribution of width 2 are weighted into one of width 1."""
    rng = np.random.default_rng(0)
    samples = 2 * ar1(rng, 6, 300, 1500)
    weights = np.exp(-3 / 8 * samples**2)
    estimates = [gamma_method(row**2, weights=own) for row, own in zip(samples, weights, strict=True)]
    means, errors = np.array([(each.mean, each.error) for each in estimates]).T
    assert_agrees(means, 1, max_error=0.005)
    assert_differs(means, PLANTED)
    assert_agrees((means.std() / np.sqrt(np.mean(errors**2)), 600**-0.5), 1, max_error=0.05)
    running = RunningSeries()
    for value, weight in zip(samples[:3].ravel() ** 2, weights[:3].ravel(), strict=True):
        running.add(value, weight)
    whole = gamma_method(samples[:3].ravel() ** 2, weights=weights[:3].ravel())
    assert running.mean == pytest.approx(whole.mean)
    assert running.tau_int() == pytest.approx(
        max(whole.error**2 * running.count * running.weight / running.squares, 1), rel=0.2
    )


def test_a_correlation_that_swings_back_is_summed_to_its_crest():
    rng = np.random.default_rng(0)
    # Two interleaved series, each with the correlation −0.6 between neighbours, have τ_int = 0.4/1.6 together.
    swinging = lfilter([0.8], [1, 0, 0.6], rng.normal(size=(40, 4000)))
    slow = ar1(rng, 5, 40, 4000)
    series = np.sqrt(0.75) * swinging + np.sqrt(0.25) * slow
    exact = 0.75 * 0.25 + 0.25 * 5
    taus = np.array([gamma_method(each).tau_int for each in series])
    assert taus.mean() == pytest.approx(exact, rel=0.15)  # a window that ended at the lag 2 would give 1
