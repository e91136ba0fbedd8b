import numpy as np

from tests.helpers import BOSONS, SAMPLE, TINY, sample, start
from torch_sfm import Run
from torch_sfm.analysis import summarize
from torch_sfm.cli import main


def test_the_time_limit_stops_a_run_with_a_checkpoint_and_exit_code_zero(tmp_path):
    command = [*SAMPLE, *TINY, *BOSONS, f"run.dir={tmp_path / 'run'}", "run.samples=1e7", "run.max_time=8"]
    assert start(command, tmp_path / "log").wait(120) == 0
    assert "run.max_time is used up" in (tmp_path / "log").read_text() and main(["status", str(tmp_path)]) == 1


def test_a_run_stops_at_its_effective_samples_and_goes_on_for_more(tmp_path):
    counts = []
    for target in (40, 40, 120):
        assert sample(tmp_path, *BOSONS, "run.samples=1e6", f"run.effective_samples={target}") == 0
        assert main(["status", str(tmp_path)]) == 0
        summary = summarize(tmp_path)
        assert 0.95 * target < summary.run.samples / summary.slowest_tau < 2 * target
        counts.append(summary.run.samples)
    assert counts[0] == counts[1] < counts[2]


def test_a_run_starts_from_anothers_field_and_tuning(tmp_path, capsys):
    assert sample(tmp_path / "old", *BOSONS) == 0
    assert sample(tmp_path / "new", *BOSONS, f"run.start_from={tmp_path / 'old'}", "run.warmup=0", "model.r=1.3") == 0
    old, new = Run(tmp_path / "old"), Run(tmp_path / "new")
    np.testing.assert_array_equal(old.series("step_size"), new.series("step_size"))
    assert sample(tmp_path / "wide", f"run.start_from={tmp_path / 'old'}", "model.L=6") == 2
    assert "must have the same L" in capsys.readouterr().err
