import os
import sys
from pathlib import Path

import hypothesis
import pytest

from tests.switches import sitecustomize as switches

os.environ["OMP_NUM_THREADS"] = "1"  # for the commands that tests start; tests run side by side

# The switches must act before torch and numpy are loaded. pytest-xdist's workers have applied them on starting.
if (switches.SEED or switches.VECTORS) and not hasattr(sys.modules.get("sitecustomize"), "apply_switches"):
    switches.apply_switches()
    folders = [str(Path(switches.__file__).parent), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))

# `make fuzz` asks for many more examples.
examples = int(os.environ.get("SFM_TEST_EXAMPLES", 25))
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=examples, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_report_header():
    return f"SEED={switches.SEED} VECTORS={switches.VECTORS or 'the widest'}"


def pytest_collection_modifyitems(items):
    # The guide takes ten minutes. If it began last, the other processes would wait for it.
    items.sort(key=lambda item: not item.name.startswith("test_the_guide_"))
    for item in items:
        if switches.SEED and hypothesis.is_hypothesis_test(getattr(item, "function", None)):
            hypothesis.seed(switches.SEED)(item.function)


@pytest.fixture(autouse=True)
def one_thread_and_a_seed():
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(0)
