"""Runs that earlier versions stored. Never make these again: add a folder for each new format version."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT
from torch_sfm import Run, measure
from torch_sfm.analysis import summarize
from torch_sfm.cli import main
from torch_sfm.observables import OrderParameter
from torch_sfm.recipe.load import load_job
from torch_sfm.storage.files import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", ["finished", "warming_up"])
def test_a_stored_run_opens_and_resumes(tmp_path, capsys, version, name):
    folder = shutil.copytree(ROOT / f"tests/data/format-{version}/{name}", tmp_path / "run")
    before = summarize(folder)
    if name == "finished":
        then = json.loads((folder / "analysis/summary.json").read_text())
        assert before.run.samples == then["samples"] == 10 and not before.run.problems
        for key, estimate in then["observables"].items():
            assert before.observables[key].mean == pytest.approx(estimate["mean"], rel=1e-12)
        assert before.run.mean("green").shape == (2, 4, 4, 4)
    assert main(["sample", str(folder / "recipe.yaml"), f"run.dir={folder}", "run.samples=16"]) == 0
    assert f"Resuming after trajectory {30 if name == 'finished' else 11}" in capsys.readouterr().err
    after = Run(folder)
    assert after.samples == 16 and np.mean(after.series("acceptance")) > 0.5
    for key in before.run.scalar_names:
        np.testing.assert_array_equal(after.series(key)[0][:10], before.run.series(key)[0])


@pytest.mark.parametrize("version", [1, 2])
def test_a_chain_that_lags_behind_in_a_stored_warm_up_finds_every_average_that_it_asks_for(tmp_path, version):
    """The other chains have passed those windows, so it would wait in vain for any average that is not on disk."""
    folder = shutil.copytree(ROOT / f"tests/data/format-{version}/warming_up", tmp_path / "run")
    (folder / "chain-000/checkpoints/step-000000011.ckpt").unlink()

    def averages_up_to_the_checkpoint():
        return {path.name for path in (folder / "pooled").iterdir() if path.name < "000011"}

    recorded = averages_up_to_the_checkpoint()
    assert main(["sample", str(folder / "recipe.yaml"), f"run.dir={folder}", "run.samples=16"]) == 0
    assert averages_up_to_the_checkpoint() == recorded
    assert np.mean(Run(folder).series("acceptance")) > 0.5


def test_stored_fields_open_and_their_run_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/with-fields", tmp_path / "run")
    later = measure(folder, [OrderParameter()], progress=False)
    np.testing.assert_allclose(later.run.series("chi")[0], Run(folder).series("chi")[0][::2], rtol=1e-5)
    assert main(["sample", str(folder / "recipe.yaml"), "run.samples=6"]) == 0
    assert len(list(Run(folder).fields())) == len(Run(folder).series("pairing_d")[0]) == 3


SHORT = "model.beta=0.4 run.warmup=20 run.tensorboard=false run.progress=false"
# The commands with which version 0.2.0 made the runs in tests/data/release-0.2, by the folder that it chose for each.
COMMANDS = {
    "v5_L4_beta0.4_r1.26_seed0_095a28": "critical_v5 model.L=4",  # stopped in its warm-up
    "v1_L4_beta0.4_r1.26_slicingexponential_twist0.5_0.25_disorder.g0.2_disorder.seed0_seed0_57867d": (
        "quick model.slicing=exponential model.twist=[0.5,0.25] model.disorder.g=0.2 observables.pairing=on "
        "run.fields_every=5"
    ),
    "v1_nameSextic_w0.5_L4_beta0.4_r1.26_seed0_151b76": "quick model.name=sextic.py:Sextic model.w=0.5",
    "scan_a89fc4/r=1.5": (
        "quick scan.model.r=[1.26,1.5] model.n_flavors=1 sampler=nuts observables.green=off "
        "observables.superfluid_density=off"
    ),
}
SECOND_RELEASE = ROOT / "tests/data/release-0.2"


@pytest.fixture
def in_a_copy_of_the_second_releases_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND_RELEASE, tmp_path / "project"))


def assert_went_on_to_16_samples(folder):
    before, after = Run(SECOND_RELEASE / "runs" / folder), Run(f"runs/{folder}")
    assert after.samples == 16 and not after.problems
    for key in before.scalar_names:
        (old,), (new,) = before.series(key), after.series(key)
        np.testing.assert_array_equal(new[: len(old)], old)


@pytest.mark.usefixtures("in_a_copy_of_the_second_releases_folder")
@pytest.mark.parametrize("folder", COMMANDS, ids=["warming_up", "wider_model", "subclass", "scan"])
def test_the_second_releases_command_finds_and_resumes_its_run(folder):
    assert main(["sample", *COMMANDS[folder].split(), *SHORT.split(), "run.samples=16"]) == 0
    assert_went_on_to_16_samples(folder)


@pytest.mark.usefixtures("in_a_copy_of_the_second_releases_folder")
def test_a_stored_subclass_keeps_its_hot_spots_unless_it_has_its_own_vertex():
    (folder,) = Path("runs").glob("*Sextic*")
    assert len(Run(folder).model.hot_spots()) == 4
    (folder / "model_source.txt").write_text("def vertex_field(self, phi): ...")
    assert len(Run(folder).model.hot_spots()) == 0


@pytest.mark.usefixtures("in_a_copy_of_the_second_releases_folder")
def test_the_second_releases_program_resumes_its_run():
    subprocess.run([sys.executable, "program.py", "16"], check=True)
    assert_went_on_to_16_samples("python")


@pytest.mark.parametrize(
    ("name", "folder", "digest"),
    [
        ("critical_v5", "v5_L20_beta20_r1.26_seed0_3c2744", "596e4d180cfa863f"),
        ("paper_algorithm", "v2_L20_beta10_r1.26_seed0_9e4125", "3462215a9abc58e4"),
        ("bauer_o3", "own-328c2e_L12_beta10_r2_u1_g0.5_n_flavors1_seed0_369d36", "6c32fc987e606ac1"),
        ("disorder", "scan_0d24a8/seed=1", "485edff5d071eff2"),
        ("fixed_lambda", "scan_3ceb34/bands=v1", "19e06dfac87c5f5c"),
    ],
)
def test_a_shipped_recipe_has_the_folder_and_the_digest_of_the_second_release(name, folder, digest):
    for spelt_out in ([], ["model.Ly=null", "model.Q=[1, 1]", "model.terms=null"]):
        job = load_job(name, spelt_out)
        first = getattr(job, "points", [job])[0]
        assert (str(first.dir), first.specification.model_digest()) == (f"runs/{folder}", digest)
