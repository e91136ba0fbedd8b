"""Runs that earlier versions stored. Never make these again: add a folder for each new format version."""

import json
import shutil

import numpy as np
import pytest

from tests.helpers import ROOT
from torch_sfm import Run, measure
from torch_sfm.analysis import summarize
from torch_sfm.cli import main
from torch_sfm.io.files import FORMAT_VERSION
from torch_sfm.observables import OrderParameter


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


def test_stored_fields_open_and_their_run_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/with-fields", tmp_path / "run")
    later = measure(folder, [OrderParameter()], progress=False)
    np.testing.assert_allclose(later.run.series("chi")[0], Run(folder).series("chi")[0][::2], rtol=1e-5)
    assert main(["sample", str(folder / "recipe.yaml"), "run.samples=6"]) == 0
    assert len(list(Run(folder).fields())) == len(Run(folder).series("pairing_d")[0]) == 3
