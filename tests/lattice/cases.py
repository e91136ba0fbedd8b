"""Small rectangles, which between them have each Q and coupling, both shapes, both slicings, a twist and maps."""

import numpy as np
import pytest

from tests import dense
from torch_sfm import SpinFermionModel
from torch_sfm.kernel.compiled import supported_variants

KERNELS = (*supported_variants(), "torch")
TALL = {"L": 4, "Ly": 6}
WIDE = {"L": 6, "Ly": 4}
EXPONENTIAL = {"slicing": "exponential"}
TWISTED = {"twist": [0.5, 0.25], "bands": dense.SKEWED_BANDS}
UNEVEN = np.arange(24) % 5 / 4
CASES = {
    "ferromagnet": TALL | {"Q": (0, 0)},
    "stripes along y": WIDE | {"Q": (1, 0)} | EXPONENTIAL | TWISTED,
    "stripes along x": TALL | {"Q": (0, 1), "g_map": UNEVEN.reshape(4, 6)} | EXPONENTIAL,
    "antiferromagnet": WIDE | {"g_map": UNEVEN.reshape(6, 4), "r_map": UNEVEN[::-1].reshape(6, 4)} | TWISTED,
    "nematic": TALL | {"coupling": "nematic", "Q": (0, 0), "bands": dense.SKEWED_BANDS, "twist": [0.5, 0.5]},
    "charge waves": WIDE | {"coupling": "charge", "g_map": UNEVEN.reshape(6, 4)} | EXPONENTIAL | TWISTED,
    "uniform charge": TALL | {"coupling": "charge", "Q": (0, 0)},
    "nematic stripes": WIDE | {"coupling": "nematic", "Q": (1, 0)} | EXPONENTIAL,
}
SPIN_CASES = [case for case, settings in CASES.items() if "coupling" not in settings]
every_case = pytest.mark.parametrize("case", CASES)
spin_cases = pytest.mark.parametrize("case", SPIN_CASES)  # tests/couplings has the same checks for the others
# A costly test runs on three cases, with both shapes, slicings and kinds of coupling. The slow suite has the rest.
QUICK = ("ferromagnet", "stripes along y", "charge waves")
costly_cases = pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)


def rectangle(case, **changes):
    settings = {"beta": 0.6, "dtau": 0.2, "bands": "v1", "g": 2.0, "u": 0.3}
    return SpinFermionModel(**settings | CASES[case] | changes)
