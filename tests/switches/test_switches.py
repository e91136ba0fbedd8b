"""The suite's own switches reach this process, and the commands that it starts."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import ROOT
from tests.switches.sitecustomize import SEED, VECTORS
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.kernel.compiled import supported_variants


def random_numbers():
    torch.manual_seed(0)
    chain = Chain(SpinFermionModel(L=4, beta=0.2), [HMC()], warmup=0, samples=1).run()
    return {
        "chain": float(chain.state.phi.sum()),
        "torch": float(torch.rand(())),
        "unseeded generator": float(torch.rand((), generator=torch.Generator())),
        "numpy": np.random.default_rng(0).random(),
    }


def instructions():
    capability = torch.backends.cpu.get_cpu_capability().replace("NO AVX", "DEFAULT")  # as older versions call it
    return [capability, supported_variants()[-1]]


def test_a_command_obeys_the_switches():
    program = f"from {__name__} import *; print(json.dumps([random_numbers(), instructions()]))"
    path = os.pathsep.join(map(str, [Path(__file__).parent, ROOT]))
    switched = {"SFM_TEST_SEED": str(SEED + 1), "SFM_TEST_VECTORS": "generic", "PYTHONPATH": path}
    if platform.machine() != "x86_64":
        pytest.skip("the vector instructions are those of x86-64")
    numbers, used = json.loads(subprocess.check_output([sys.executable, "-c", program], env=os.environ | switched))
    assert used == ["DEFAULT", "generic"]
    for name, ours in random_numbers().items():
        assert abs(numbers[name] - ours) > 1e-5, name


def test_this_process_obeys_the_switches():
    assert (torch.initial_seed() == 0) == (SEED == 0)
    if VECTORS:
        assert instructions() == [VECTORS.upper().replace("GENERIC", "DEFAULT"), VECTORS]
