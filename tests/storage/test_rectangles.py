"""`model.Ly` and `model.Q` in recipes, scans and stored runs."""

import numpy as np
import pytest

from tests.helpers import TINY, sample
from torch_sfm import Run, SpinFermionModel, measure
from torch_sfm.cli import main
from torch_sfm.launch.resources import memory_needed
from torch_sfm.monitor.tensorboard import cuts
from torch_sfm.observables import OrderParameter
from torch_sfm.recipe import load_recipe
from torch_sfm.recipe.load import load_job

STRIPES = ["model.Ly=6", "model.Q=[1, 0]", "model.beta=0.4", "run.warmup=4", "run.samples=4"]


def test_a_rectangle_is_stored_unfolded_exported_and_started_from(tmp_path, capsys):
    assert sample(tmp_path / "a", *STRIPES, "run.fields_every=1", "run.tensorboard=true", "run.precision=double") == 0
    run = Run(tmp_path / "a")
    assert not run.problems and main(["status", str(tmp_path)]) == 0
    fields = np.array(list(run.fields()))
    power = (np.abs(np.fft.fftn(fields, axes=(2, 3, 4))) ** 2).mean(axis=(0, 1))
    for axis in range(3):  # the stored spectrum is averaged over each reflection
        power = (power + np.roll(np.flip(power, axis), 1, axis)) / 2
    chi = run.mean("susceptibility")
    np.testing.assert_allclose(chi / chi.sum(), power / power.sum(), rtol=1e-5)
    dataset = run.to_xarray()
    assert dataset["green"].shape == (2, 4, 4, 6) and (dataset.attrs["Ly"], dataset.attrs["Q"]) == (6, "[1, 0]")
    labelled = dataset["susceptibility"].sel(omega=0, qx=0, qy=np.pi / 3)
    assert float(labelled) == pytest.approx(chi[0, 0, 1])
    np.testing.assert_allclose(measure(run, [OrderParameter()], progress=False).run.series("chi"), run.series("chi"))
    begin = f"run.start_from={tmp_path / 'a'}"
    assert sample(tmp_path / "b", *STRIPES, begin, "observables=[order_parameter]") == 0
    assert sample(tmp_path / "c", *STRIPES, begin, "model.L=6", "model.Ly=4") == 2
    assert "must have the same L, Ly" in capsys.readouterr().err


def test_the_live_figures_put_each_momentum_in_its_place():
    model = SpinFermionModel(L=4, Ly=6, beta=0.4)
    qx, qy = model.lattice.momenta()
    table = np.broadcast_to(1 + qx[:, None] ** 2 + 3 * qy**2, model.lattice_shape)
    figures = cuts(table, model, "M", "a title")
    for line, stiffness in zip(figures["against_q"].axes[0].lines, (1, 3), strict=True):
        np.testing.assert_allclose(line.get_ydata(), 1 + stiffness * line.get_xdata() ** 2)
    drawn = figures["map"].axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn, 1 + np.sort(qx) ** 2 + 3 * np.sort(qy)[:, None] ** 2)


def points(*overrides):
    scan = load_job("quick", overrides)
    return scan.dir, {point.dir.name: point for point in scan.points}


def test_ly_follows_l_in_a_scan_unless_it_is_given():
    squares, following = points("scan.model.L=[4, 6]")
    rectangles, given = points("scan.model.L=[4, 6]", "model.Ly=6")
    assert following["L=4"].lattice.sizes == (4, 4) and given["L=4"].lattice.sizes == (4, 6)
    assert squares != rectangles == points("scan.model.L=[4, 6, 8]", "model.Ly=6")[0]
    _, computed = points("scan.model.L=[4, 6]", "scan.model.beta=Ly", "scan.model.Ly=2 * L")
    assert computed["L=6"].lattice.shape == (60, 6, 12)
    assert set(points("scan.model.Ly=[4, 6]", "scan.model.Q=[[1, 0]]")[1]) == {"Ly=4_Q=1_0", "Ly=6_Q=1_0"}
    _, same = points("scan.model.Ly=[4, 6]", "scan.model.r=one_loop_r(Ly=6)")
    _, own = points("scan.model.Ly=[4, 6]", "scan.model.r=one_loop_r()")
    r = [scan[name].settings["model"]["r"] for scan in (same, own) for name in ("Ly=6", "Ly=4")]
    assert r[0] == r[1] == r[2] != r[3]


def test_the_folders_name_and_the_memory_follow_the_lattice():
    assert load_recipe("quick", STRIPES).dir.name.startswith("v1_L4_Ly6_beta0.4_r1.26_Q1_0_seed0_")
    assert load_recipe("quick", ["model.Ly=4"]).dir == load_recipe("quick").dir
    for action in ("filtered", "exact"):
        strip, square = (
            load_recipe("quick", [*sizes, f"sampler.action={action}"]) for sizes in (["model.Ly=16"], ["model.L=8"])
        )
        assert memory_needed(strip) == memory_needed(square)


@pytest.mark.parametrize("override", ["model.Ly=5", "model.Ly=big", "model.Q=[2, 0]", "model.Q=pi", "model.Q=1,0"])
def test_a_bad_size_or_q_is_named_in_one_line(capsys, override):
    assert main(["sample", *TINY, override]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"torch-sfm: error: {override.partition('=')[0]} is ")
