import errno
import json
import os
import pickle
import shutil

import pytest

from tests.helpers import BOSONS, SAMPLE, TINY, assert_same_samples, latest_step, sample, start, wait_until
from torch_sfm import Run
from torch_sfm.analysis import summarize
from torch_sfm.cli import main
from torch_sfm.storage import files


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert sample(folder, *BOSONS) == 0
    return folder


@pytest.fixture(scope="module")
def half(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    assert sample(folder, *BOSONS, "run.samples=10") == sample(folder, *BOSONS, "run.samples=22") == 0
    return folder


@pytest.fixture
def run(half, tmp_path):
    return shutil.copytree(half, tmp_path / "run")


def cut_off(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def checkpoints(run):
    return sorted(run.glob("chain-000/checkpoints/*.ckpt"))


@pytest.mark.parametrize("damage", [cut_off, flip_a_bit])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, whole, damage, capsys):
    damage(newest := checkpoints(run)[-1])
    assert sample(run, *BOSONS) == 0
    assert f"{newest} is damaged" in (error := capsys.readouterr().err) and "falling back" in error
    assert_same_samples(run, whole)


def test_with_no_whole_checkpoint_the_samples_are_left_alone(run, half, capsys):
    for path in checkpoints(run):
        cut_off(path)
    assert sample(run, *BOSONS) == 2 and "has no whole checkpoint" in capsys.readouterr().err
    assert_same_samples(run, half)


@pytest.mark.parametrize("damage", [cut_off, flip_a_bit, os.remove])
def test_a_damaged_bin_is_named_and_left_out(run, damage):
    damage(bin := run / "chain-000/samples/bin-0001.h5")
    summary = summarize(run)
    assert summary.run.samples == 18 and str(bin) in summary.warnings[0]


@pytest.mark.parametrize("writes", [0, 2, 5, 9, 12])
def test_a_full_disk_gives_a_message_and_the_run_resumes(run, whole, monkeypatch, capsys, writes):
    calls = []

    def sync(descriptor):
        calls.append(descriptor)
        if len(calls) > 2 * writes:  # the file, then its folder
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert sample(run, *BOSONS) == 2
    assert "No space left on device. Free some space" in capsys.readouterr().err and not list(run.rglob("*.tmp"))
    assert sample(run, *BOSONS) == 0
    assert_same_samples(run, whole)


def test_a_folder_that_cannot_be_made_gives_a_message(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert sample(tmp_path / "file/run") == 2 and "cannot write" in capsys.readouterr().err


def test_a_kill_inside_a_write_loses_nothing(run, whole, tmp_path):
    script = (
        "import os, sys; from torch_sfm.cli import main; rename = os.replace\n"
        "os.replace = lambda a, b: os.kill(os.getpid(), 9) if str(b).endswith('.ckpt') else rename(a, b)\n"
        "main(sys.argv[1:])"
    )
    command = [SAMPLE[0], "-c", script, "sample", *TINY, *BOSONS, f"run.dir={run}", "run.tensorboard=false"]
    assert start(command, tmp_path / "log").wait() == -9 and list(run.rglob("*.tmp"))
    assert sample(run, *BOSONS) == 0 and not list(run.rglob("*.tmp"))
    assert_same_samples(run, whole)


@pytest.mark.slow
def test_a_live_run_can_be_read_but_not_joined_and_its_lock_dies_with_it(tmp_path, capsys):
    folder = tmp_path / "run"
    settings = [*BOSONS, "run.samples=1e6", "run.checkpoint_every=0.05"]
    process = start([*SAMPLE, *TINY, *settings, f"run.dir={folder}"], tmp_path / "log")
    try:
        wait_until(lambda: latest_step(folder) > 40)
        summaries = [summarize(folder) for _ in range(10)]
        assert not any(summary.run.problems for summary in summaries) and summaries[-1].run.samples > 10
        assert main(["analyze", str(folder), "--no-run-figures"]) == 0 and main(["status", str(folder)]) == 1
        assert sample(folder, *settings) == 2 and "another job is running" in capsys.readouterr().err
    finally:
        process.kill()
        process.wait()
    assert sample(folder, *BOSONS, "run.samples=1") == 0 and Run(folder).samples > 10


@pytest.mark.parametrize("name", ["run.json", "chain-000/samples/bin-0000.h5", "chain-000/checkpoints/*52.ckpt"])
def test_a_newer_format_is_refused_by_name(run, monkeypatch, capsys, name):
    (path,) = run.glob(name)
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        if path.suffix == ".json":
            files.write_json(path, json.loads(path.read_text()) | {"format_version": 99})
        else:
            kind = "samples" if path.suffix == ".h5" else "checkpoint"
            files.write_sealed(path, kind, path.read_bytes()[files.HEADER_SIZE :])
    assert (sample(run, *BOSONS) if path.suffix == ".ckpt" else main(["analyze", str(run)])) == 2
    assert f"{path} has format version 99" in capsys.readouterr().err


def test_nothing_in_a_run_folder_is_executed(run, tmp_path, monkeypatch):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    monkeypatch.chdir(run)
    (run / "own.py").write_text(f"import os; os.mkdir({str(tmp_path / 'sprung')!r})")
    manifest = json.loads((run / "run.json").read_text())
    manifest["recipe"]["observables"]["own"] = {"name": "own.py:Own"}
    (run / "run.json").write_text(json.dumps(manifest))
    (run / "recipe.yaml").write_text(f"!!python/object/apply:os.mkdir [{tmp_path}/sprung]")
    files.write_sealed(checkpoints(run)[-1], "checkpoint", pickle.dumps(Trap(), protocol=2))
    assert main(["analyze", str(run), "--no-run-figures"]) == main(["status", str(run)]) == 0
    assert sample(tmp_path / "new", *BOSONS, f"run.start_from={run}") == 0
    assert not (tmp_path / "sprung").exists()


def test_a_run_records_its_recipe_versions_and_kernel(half):
    manifest = json.loads((half / "run.json").read_text())
    assert manifest["recipe"]["sampler"]["action"]["name"] == "filtered" and len(manifest["launches"]) == 2
    assert manifest["launches"][1]["step"] == 40 and manifest["launches"][1]["kernel"]
    assert {"torch-sfm", "torch", "python"} <= set(manifest["launches"][1]["versions"])
