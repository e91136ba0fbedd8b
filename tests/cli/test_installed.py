import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from torch_sfm.cli import COMMANDS, main


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_a_tool(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: torch-sfm {command}" in capsys.readouterr().out
    assert f'main(["{command}"' in (ROOT / f"tools/{command.replace('-', '_')}.py").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("source", "compiler"), [("sdist", True), ("git", True), ("git", False)])
def test_an_installed_copy_runs_away_from_the_checkout(tmp_path, source, compiler):
    """pip builds a wheel from each. The dependencies are borrowed from the tests' own environment."""

    def call(*command, **variables):
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    address = f"git+file://{ROOT}"
    if source == "sdist":
        shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "runs", "*.so", "*.egg-info"))
        call(sys.executable, "-m", "build", "--sdist", "--outdir", ".", "copy")
        (address,) = tmp_path.glob("*.tar.gz")
    target, tools = tmp_path / "site", {} if compiler else {"CC": "false"}
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-cache-dir", "--target", target, address, **tools)
    # -S keeps the editable install of the checkout out of reach.
    path = os.pathsep.join([str(target), *(entry for entry in sys.path if entry.endswith("site-packages"))])
    small = ["model.L=4", "model.beta=1", "run.warmup=10", "run.samples=10"]
    output = call(sys.executable, "-S", target / "bin/torch-sfm", "sample", "critical_v5", *small, PYTHONPATH=path)
    assert ("Kernel: compiled" if compiler else "the slower path") in output and "10 samples in 1 chain" in output
    if compiler:
        (library,) = target.glob("torch_sfm/kernel/_kernel.abi3.so")
        assert "-abi3-" in next(target.glob("*.dist-info/WHEEL")).read_text()  # so it serves every Python
        links = call("readelf", "--dynamic", library) if sys.platform == "linux" else "libm.so"
        assert "libm.so" in links and "PATH" not in links
