"""The analysis says no when the data do, and its advice ends its warnings."""

import contextlib
import re

import numpy as np
import pytest

from tests.analysis.synthetic import ar1, binder_curves, landau_series, planted_spectra, write_landau_run, write_run
from torch_sfm import Run, SpinFermionModel
from torch_sfm.analysis import analyze, summarize
from torch_sfm.analysis.fits.binder import crossing
from torch_sfm.cli import main
from torch_sfm.errors import CannotFitError

SMALL = {"L": 4, "beta": 0.4}


def test_a_size_that_lies_above_the_others_gives_no_crossing_but_a_warning(tmp_path):
    rng = np.random.default_rng(0)
    for size, critical_r in ((20, 1.2), (24, 1.24), (32, 1.2)):
        for r in (1.14, 1.2, 1.26):
            write_landau_run(tmp_path, rng, 2, size, r, critical_r)
    campaign = analyze(tmp_path, run_figures=False).campaign
    assert not campaign.crossings
    assert any("no common crossing" in text and "shell effects" in text for text in campaign.section.warnings)


@pytest.mark.slow
def test_curves_that_overlap_throughout_do_not_pass_for_a_crossing():
    rng, found = np.random.default_rng(0), 0
    for _ in range(12):
        runs = {size: [landau_series(rng, 20, r, 1.2, 2000) for r in (1.15, 1.2, 1.25)] for size in (20, 32)}
        with contextlib.suppress(CannotFitError):
            found += crossing(binder_curves(runs, 3)) is not None
    assert found == 0


def test_the_advised_discard_ends_the_warning_of_a_drift(tmp_path, capsys):
    chi = 10 + ar1(np.random.default_rng(0), 2, 4000) + 8 * np.exp(-np.arange(4000) / 120)
    write_run(tmp_path, SMALL, {"chi": chi}, bins=50)
    (advice,) = (re.search(r"--discard (\d+)", text) for text in summarize(tmp_path).warnings if "drift" in text)
    assert main(["analyze", str(tmp_path), "--no-run-figures", "--discard", advice[1]]) == 0
    assert "warning" not in capsys.readouterr().out
    assert main(["analyze", str(tmp_path), "--discard", "4000"]) == 2


def test_discarding_cuts_numbers_exactly_and_arrays_at_the_next_bin(tmp_path):
    rng = np.random.default_rng(0)
    spectra, chi = planted_spectra(rng, SpinFermionModel(**SMALL), 1, 2, 100), 10 + ar1(rng, 2, 100)
    run = Run(write_run(tmp_path, SMALL, {"chi": chi}, spectra, bins=10), discard=25)
    np.testing.assert_array_equal(run.series("chi")[0], chi[25:])
    assert run.samples == 75 and run.mean("susceptibility")[0, 0, 0] == pytest.approx(spectra[30:, 0, 0, 0].mean())


def test_the_block_length_can_be_set(tmp_path):
    rng = np.random.default_rng(0)
    spectra = planted_spectra(rng, SpinFermionModel(**SMALL), 1, 2, 400)
    write_run(tmp_path, SMALL, {"chi": 10 + ar1(rng, 2, 400)}, spectra, bins=40)
    assert list(summarize(tmp_path, block_length=100).blocks("susceptibility").counts) == [100] * 4
    assert main(["analyze", str(tmp_path), "--no-run-figures", "--block-length", "0"]) == 2
