"""On more than a million sites a chain recycles memory and gives it back, which must change none of its numbers."""

from types import SimpleNamespace

import pytest
import torch

from tests.helpers import assert_same_samples, sample
from torch_sfm import memory
from torch_sfm.kernel.twin import Kernel


def test_a_million_sites_is_the_threshold():
    assert not memory.is_large(torch.empty(3, 100, 100, 100, device="meta"))
    assert memory.is_large(torch.empty(1, 101, 100, 100, device="meta"))


@pytest.fixture
def recycled(monkeypatch):
    """Recycle every array, and fill each block with NaNs when it falls idle. Gives the blocks that did."""
    blocks, take_back = [], memory._take_back
    monkeypatch.setattr(memory, "_WORTH_RECYCLING", 1)
    monkeypatch.setattr(memory, "_take_back", lambda block: (blocks.append(block.nbytes), take_back(block.fill_(255))))
    yield blocks
    memory.forget_idle_arrays()


@pytest.mark.parametrize("look_at", [lambda array: array[1:], torch.Tensor.detach, torch.Tensor.numpy])
def test_an_arrays_memory_is_recycled_only_when_nothing_looks_at_it(recycled, look_at):
    array = memory.copy_of(torch.ones(3, 5), torch.float64)
    address, view = array.data_ptr(), look_at(array)
    del array
    other = memory.new_array((3, 5), torch.float64).zero_()
    assert (view == 1).all() and other.data_ptr() != address and not recycled
    del view
    assert memory.new_array((15,), torch.complex64).data_ptr() == address


def test_memory_that_was_forgotten_is_not_kept_again(recycled):
    array = memory.new_array((4,), torch.float32)
    memory.forget_idle_arrays()
    del array
    assert recycled == [16] and not memory._idle_blocks


@pytest.mark.parametrize(
    "overrides", [[], ["sampler=nuts"], ["sampler.persistence=0.5", "model.u=1", "sampler.bias=true"]], ids=str
)
def test_recycling_changes_no_sample_and_leaves_no_memory_behind(tmp_path, request, overrides):
    settings = ["model.beta=0.4", "run.warmup=30", "run.samples=10", *overrides]
    assert sample(tmp_path / "plain", *settings) == 0
    recycled = request.getfixturevalue("recycled")
    assert sample(tmp_path / "recycled", *settings) == 0
    assert recycled and not memory._idle_blocks
    assert_same_samples(tmp_path / "plain", tmp_path / "recycled")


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
