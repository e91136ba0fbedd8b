"""The estimates of time, with clocks that the tests set. How good they are on a real one is a benchmark's question."""

import json
import re
import subprocess
import sys
import time

import pytest

from tests.helpers import ROOT, TINY, sample
from tests.storage.test_resume import tensorboard_points
from torch_sfm.cli import main
from torch_sfm.launch import duration


def test_a_dry_run_adds_up_the_parts_that_it_timed_and_says_how(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(duration, "_seconds", lambda work: (work(), 1.0)[1])
    only_one = "observables=[order_parameter]"
    assert main(["sample", *TINY, only_one, "run.warmup=60", "scan.run.samples=[60, 120]", "--dry-run"]) == 0
    printed = capsys.readouterr().out
    # Each trajectory takes a second, and each sample's measurement one more.
    assert re.findall(r"about (\d+) min", printed) == ["5", "3", "8"]
    assert "were timed here" in printed and not list(tmp_path.iterdir())
    assert duration.shared_out([5, 1, 3, 3], 2) == 6


def test_a_dry_run_does_not_pass_off_the_r_of_its_trial_as_tuned(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["sample", *TINY, "observables=[order_parameter]", "target.correlation_ratio=0.5", "run.samples=0"]
    for flags, is_told in (["--dry-run"], False), ([], True):
        assert main(command + flags) == 0
        assert ("Tuned:" in "".join(capsys.readouterr())) == is_told


def test_a_dry_run_scales_one_small_trial_to_each_rectangle(monkeypatch, capsys):
    tried = []
    monkeypatch.setattr(duration, "_time_trial", lambda launch: (tried.append(launch.recipe.lattice.sizes), (1, 0))[1])
    wide = ["model.L=12", "scan.model.Ly=[12, 192]", "scan.model.r=[1.2, 1.3]", "run.warmup=0", "run.samples=120"]
    assert main(["sample", *TINY, *wide, "--dry-run"]) == 0
    # Sixteen times the volume takes 16^(5/4) = 32 times as long.
    times = re.findall(r"# Ly=(\d+)_r=1.2: about (\d+) min", capsys.readouterr().out)
    assert times == [("192", "64"), ("12", "2")] and tried == [(12, 12)]


@pytest.mark.parametrize(("target", "left"), [(None, "12 min"), (100, "4 min")])
def test_status_gives_the_time_left_and_the_age_of_the_checkpoint(tmp_path, capsys, target, left):
    assert sample(tmp_path, "run.warmup=0", "run.samples=40", "observables=[order_parameter]") == 0
    status, manifest = (json.loads((tmp_path / name).read_text()) for name in ("chain-000/status.json", "run.json"))
    assert 0 < status["seconds_per_step"] * 40 <= 2 * status["seconds"]
    status |= {"seconds_per_step": 2, "effective_samples": 25, "written_at": time.time() - 3 * 3600}
    manifest["recipe"]["run"] |= {"samples": 400, "effective_samples": target}
    (tmp_path / "chain-000/status.json").write_text(json.dumps(status))
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    capsys.readouterr()
    assert main(["status", str(tmp_path)]) == 1
    assert re.search(rf"{left} +3.0 h ago", capsys.readouterr().out)


def test_tensorboard_shows_the_warm_up_of_chi_and_phi2(tmp_path):
    assert (
        sample(tmp_path, "run.tensorboard=true", "run.warmup=3", "run.samples=2", "observables=[order_parameter]") == 0
    )
    points = tensorboard_points(tmp_path)
    for name in ("chi", "phi2"):
        assert [step for step, _ in points[f"observables/{name}"]] == [1, 2, 3, 4, 5]


def test_status_loads_no_heavy_library():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "torch_sfm",
        "status",
        str(ROOT / "tests/data/format-2/finished"),
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in loaded and not loaded & {"torch", "scipy", "matplotlib"} and "samples" in done.stdout
