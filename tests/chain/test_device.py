import pytest
import torch

from tests.chain.stand_in_device import DEVICE, Generator, Remote, StandIn
from torch_sfm import SpinFermionModel, recorders
from torch_sfm.recipe import load_recipe


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr("torch_sfm.storage.checkpoints.save_tensors", lambda *arguments: None)  # it has no storage type
    with StandIn():
        yield


def run_on_device(recipe, folder, *overrides):
    recipe = load_recipe(
        recipe, ["model.L=4", "model.beta=0.4", "model.u=0.2", "run.warmup=8", "run.samples=4", *overrides]
    )
    return recipe.chain(*recorders(folder, progress=False), device=DEVICE).run()


@pytest.mark.parametrize(
    ("recipe", "overrides"),
    [
        ("paper_algorithm", []),
        ("quick", ["model.n_flavors=3", *(f"observables.{name}=on" for name in ("pairing", "charge", "transport"))]),
        ("quick", ["model.n_flavors=1", "sampler.action.root=hermitian", "run.warmup=0"]),
    ],
)
def test_no_tensor_strays_to_the_cpu(stand_in, tmp_path, recipe, overrides):
    chain = run_on_device(recipe, tmp_path, *overrides)
    assert chain.finished and isinstance(chain.state.phi, Remote) and chain.sampler.action.kernel_name == "torch"
    psi = torch.ones(2, 2, *chain.model.lattice_shape, dtype=torch.complex64, device=DEVICE)
    assert chain.model.D(chain.state.phi, psi).device == chain.model.boson_action(chain.state.phi).device == DEVICE


def test_a_stray_table_is_caught(stand_in, tmp_path, monkeypatch):
    monkeypatch.setattr(SpinFermionModel, "shift_eigenvalues", lambda self: torch.ones(4, 1, 1) * 1j)
    with pytest.raises(RuntimeError, match="mixes tensors"):
        run_on_device("quick", tmp_path)
