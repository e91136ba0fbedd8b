"""Small rectangles, which between them have each Q, both shapes, both slicings, a twist and maps."""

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
}
every_case = pytest.mark.parametrize("case", CASES)
# A costly test runs on the first two cases, which have both shapes and slicings. The slow suite has the others.
costly_cases = pytest.mark.parametrize(
    "case", [*list(CASES)[:2], *(pytest.param(case, marks=pytest.mark.slow) for case in list(CASES)[2:])]
)


def rectangle(case, **changes):
    settings = {"beta": 0.6, "dtau": 0.2, "bands": "v1", "g": 2.0, "u": 0.3}
    return SpinFermionModel(**settings | CASES[case] | changes)
