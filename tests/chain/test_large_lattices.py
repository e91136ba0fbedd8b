"""On more than a million sites a chain gives memory back as it goes, which must change none of its numbers."""

import ctypes
import sys

import pytest
import torch

from tests.helpers import assert_same_samples, sample
from torch_sfm import memory
from torch_sfm.kernel.twin import Kernel


def test_a_million_sites_is_the_threshold():
    assert not memory.is_large(torch.empty(3, 100, 100, 100, device="meta"))
    assert memory.is_large(torch.empty(1, 101, 100, 100, device="meta"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "overrides",
    [[], ["sampler.action.kernel=torch"], ["model.n_flavors=1", "sampler=nuts"], ["sampler.action=paper"]],
    ids=str,
)
def test_saving_memory_changes_no_sample(tmp_path, monkeypatch, overrides):
    calls, forget_basis, load_library = set(), Kernel.forget_basis, ctypes.CDLL
    monkeypatch.setattr(Kernel, "forget_basis", lambda kernel: (calls.add("basis"), forget_basis(kernel)))
    monkeypatch.setattr(ctypes, "CDLL", lambda name, **options: (calls.add(name), load_library(name, **options))[1])
    observables = [f"observables.{name}.every=1" for name in ("pairing", "charge", "transport")]
    settings = ["model.beta=0.4", "run.warmup=4", "run.samples=3", *observables, *overrides]

    assert sample(tmp_path / "small", *settings) == 0
    assert "basis" not in calls
    calls.clear()
    monkeypatch.setattr(memory, "_LARGE_LATTICE", 0)
    assert sample(tmp_path / "large", *settings) == 0
    assert "basis" in calls
    assert None in calls or sys.platform != "linux"  # that is the C library, which hands the memory back
    assert_same_samples(tmp_path / "small", tmp_path / "large")
