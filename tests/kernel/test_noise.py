"""The compiled kernel's random numbers."""

import numpy as np
import pytest
import torch
from scipy.special import ndtr

from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm import SpinFermionModel
from torch_sfm.kernel.compiled import supported_variants
from torch_sfm.kernel.select import make_kernel

COUNT = 2**20 + 5


@pytest.fixture(params=supported_variants())
def kernel(request):
    return make_kernel(SpinFermionModel(L=4, beta=0.4), request.param, 3, 9)


def threefry(a, b, key):
    keys = [np.uint32(word) for word in (key % 2**32, key >> 32, key % 2**32 ^ key >> 32 ^ 0x1BD11BDA)]
    a, b = np.uint32(a) + keys[0], np.uint32(b) + keys[1]
    for step, by in enumerate(np.resize([13, 15, 26, 6, 17, 29, 16, 24], 20).tolist(), start=1):
        a = a + b
        b = (b << by | b >> 32 - by) ^ a
        if step % 4 == 0:
            a, b = a + keys[step // 4 % 3], b + keys[(step // 4 + 1) % 3] + step // 4
    return a, b


def test_the_numbers_are_box_and_mullers_of_threefry(kernel):
    published = threefry([0x243F6A88], [0x85A308D3], 0x03707344_13198A2E)  # a test vector of its authors
    assert np.ravel(published).tolist() == [0xC4923A9C, 0x483DF7A0]
    key, lanes = 0x23456789_ABCDEF01, kernel.spinor_shape[-1]
    found = torch.full((COUNT + 1,), 99.0)
    kernel._call("normal", found, False, COUNT, key, 2.0)
    block, lane = np.indices((COUNT // (2 * lanes) + 1, lanes))
    first, second = threefry(lane, block, key)
    radius = 2 * np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31)) * (1 - 2.0 * (second % 2))
    angle = np.pi * ((second // 2 + 0.5) / 2**31 - 0.5)
    expected = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1).ravel()[:COUNT]
    errors = found[:-1].numpy() - expected
    # Single precision leaves few digits in the smallest radii, which are rare.
    assert abs(errors).max() < 1e-3 and abs(errors).mean() < 4e-7 and found[-1] == 99


def test_the_numbers_are_normal_and_independent(kernel):
    generator = torch.Generator()
    x, following = (kernel.normal((COUNT,), generator).double().numpy() for _ in range(2))

    def mean(values):
        return values.mean(), values.std() / len(values) ** 0.5

    found = {edge: mean(x < edge) for edge in (-3.5, -2, -1, 0, 0.5, 1.5, 3.5)}
    expected = {edge: ndtr(edge) for edge in found}
    lanes = kernel.spinor_shape[-1]
    for name, other in {"next draw": following, **{f"{n} on": np.roll(x, n) for n in (1, lanes, 2 * lanes)}}.items():
        found |= {name: mean(x * other), f"squares, {name}": mean((x * other) ** 2)}
        expected |= {name: 0, f"squares, {name}": 1}
    assert_agrees(found, expected, max_error=0.004)
    assert_differs(mean(PLANTED * x < 1.5), ndtr(1.5))
