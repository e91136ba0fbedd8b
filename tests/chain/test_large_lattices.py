"""On more than a million sites a chain gives memory back as it goes, which must change none of its numbers."""

from types import SimpleNamespace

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
    calls, forget_basis, library = set(), Kernel.forget_basis, memory._LINUX_LIBRARY
    monkeypatch.setattr(Kernel, "forget_basis", lambda kernel: (calls.add("basis"), forget_basis(kernel)))
    trim = getattr(library, "malloc_trim", int)  # only Linux's C library has it
    spy = SimpleNamespace(malloc_trim=lambda pad: (calls.add("trim"), trim(pad)))
    monkeypatch.setattr(memory, "_LINUX_LIBRARY", spy)
    observables = [f"observables.{name}.every=1" for name in ("pairing", "charge", "transport")]
    settings = ["model.beta=0.4", "run.warmup=4", "run.samples=3", *observables, *overrides]

    assert sample(tmp_path / "small", *settings) == 0
    assert not calls
    calls.clear()
    monkeypatch.setattr(memory, "_LARGE_LATTICE", 0)
    assert sample(tmp_path / "large", *settings) == 0
    assert calls == {"basis", "trim"}
    assert_same_samples(tmp_path / "small", tmp_path / "large")
