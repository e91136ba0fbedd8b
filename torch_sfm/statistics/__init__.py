"""Errors of correlated series, in numpy alone. τ_int = 1 + 2Σρ(t), so independent samples give 1."""

from torch_sfm.statistics.autocorrelation import Estimate, gamma_method
from torch_sfm.statistics.jackknife import Blocks, jackknife
from torch_sfm.statistics.rhat import r_hat

__all__ = ["Blocks", "Estimate", "gamma_method", "jackknife", "r_hat"]
