import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.chain.stand_in_device import DEVICE, Generator, Remote, StandIn
from torch_sfm import HMC, Chain, Observable, SpinFermionModel, recorders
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


@pytest.mark.thorough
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


def test_an_observables_tensor_is_taken_to_the_chains_device(stand_in):
    class OnTheCpu(Observable):
        def measure(self, chain, phi):
            return {"profile": phi.mean((0, 1, 2)).cpu()}

    chain = Chain(SpinFermionModel(L=4, beta=0.4).to(DEVICE), [HMC(), OnTheCpu()], warmup=0, samples=1).run()
    assert chain.state.measurements["profile"].device == DEVICE


class TenBitProducts(TorchFunctionMode):
    """Rounds the factors of a product of float32 matrices as TF32 does, whenever torch's setting allows that."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "").strip("_")
        if name in ("matmul", "mm", "addmm", "mv", "addmv") and torch.get_float32_matmul_precision() != "highest":
            args = (*args[:-2], *((x.contiguous().view(torch.int32) & -8192).view(x.dtype) for x in args[-2:]))
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("action", ["{root: auto}", "{root: hermitian}", "{name: schur}"])
def test_a_chain_is_the_same_if_torch_is_set_to_round_products(action):
    overrides = ["model.beta=0.4", "model.n_flavors=3", f"sampler.action={action}", "sampler.action.kernel=torch"]
    exact, rounded = (load_recipe("quick", overrides).chain(warmup=0, samples=1) for _ in range(2))
    exact.run()
    torch.set_float32_matmul_precision("high")
    try:
        with TenBitProducts():
            assert float(torch.tensor([[1.0001]]) @ torch.ones(1, 1)) == 1
            rounded.run()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert rounded.state.record == exact.state.record
