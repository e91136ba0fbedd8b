import json

import numpy as np
import pytest

from tests.dense import SKEWED_BANDS
from tests.helpers import TINY, Collect
from torch_sfm import Run, SfmError, SpinFermionModel, recorders
from torch_sfm.analysis import analyze
from torch_sfm.cli import main
from torch_sfm.model.bands import paper_family
from torch_sfm.model.hot_spots import hopping_for_nesting, nesting
from torch_sfm.recipe import load_recipe


def test_own_bands_can_be_the_papers():
    x = {"hoppings": {(-1, 0): 1, (0, 2): 0.45}, "mu": -0.47}
    own = SpinFermionModel(bands={"x": x, "y": {"hoppings": [[0, 1, 1], [2, 0, -0.45]], "mu": 0.47}})
    assert own.band_pair == SpinFermionModel(bands="v1").band_pair and own.mirror_axes
    assert SpinFermionModel(**json.loads(json.dumps(own.settings))).settings == own.settings


@pytest.mark.parametrize(
    "hoppings", [[], [[0, 0, 1]], [[0.5, 0, 1]], [[1, 0]], [[1, 0, np.nan]], [[1, 0, 1], [-1, 0, 1]], "one", {1: 2}]
)
def test_bad_hoppings_are_named(hoppings):
    with pytest.raises(SfmError, match=r"model\.bands\.y\.hoppings"):
        SpinFermionModel(bands=SKEWED_BANDS | {"y": {"hoppings": hoppings, "mu": 0}})


@pytest.mark.parametrize("v", [0.001, 0.0092, 0.149, 1])
def test_the_hopping_for_a_nesting_has_it(v):
    assert nesting(paper_family(hopping_for_nesting(v, -0.44), -0.44), (1, 1)) == pytest.approx(v, rel=1e-6)


def test_the_bands_command_prints_a_recipe(tmp_path, capsys):
    assert main(["bands", "--nesting", "0.00917"]) == 0
    (tmp_path / "own.yaml").write_text(text := capsys.readouterr().out)
    assert text.count("hot spot") == 4
    assert load_recipe(tmp_path / "own.yaml").model().band_pair[0].hoppings[0, 2] == pytest.approx(0.5085, abs=1e-4)


@pytest.mark.slow
def test_spectra_are_not_averaged_over_reflections_that_the_bands_lack(tmp_path):
    collect, settings = Collect(), ["model.L=6", "run.samples=12", f"model.bands={json.dumps(SKEWED_BANDS)}"]
    chain = load_recipe(TINY[0], [*TINY[1:], *settings]).chain(collect, *recorders(tmp_path)).run()
    chi = 0.1 * (abs(np.fft.fftn([s.phi for s in collect.states], axes=(2, 3, 4), norm="ortho")) ** 2).sum(1).mean(0)
    run = Run(tmp_path)
    np.testing.assert_allclose(run.mean("susceptibility"), (chi + np.roll(chi[::-1], 1, 0)) / 2, rtol=1e-4)
    assert run.mean("occupation")[0, 1, 1] - run.mean("occupation")[0, 1, -1] < -0.1
    result = analyze(tmp_path)
    assert "averaged over them" in result.text
    assert len(result.runs[0].hot_spots) == len(chain.model.hot_spots()) > 0
