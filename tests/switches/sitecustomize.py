"""Other random numbers and other vector instructions for the whole suite: `make test SEED=1 VECTORS=avx2`.

A test must hold for nearly every seed and on every processor. These two switches show whether it does.

conftest.py runs this file, and puts its folder on PYTHONPATH. Python imports a module of this name when it starts, so
the commands that tests start obey the switches too, and the package needs to know nothing of them.
"""

import importlib.util
import os
import sys
import zlib

SEED = int(os.environ.get("SFM_TEST_SEED") or 0)
VECTORS = os.environ.get("SFM_TEST_VECTORS") or None

# Each library reads its variable when it is loaded.
LIMITS = {
    "avx2": {
        "ATEN_CPU_CAPABILITY": "avx2",
        "MKL_ENABLE_INSTRUCTIONS": "AVX2",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "OPENBLAS_CORETYPE": "Haswell",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    },
    "generic": {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_ENABLE_INSTRUCTIONS": "SSE4_2",
        "ONEDNN_MAX_CPU_ISA": "SSE41",
        "OPENBLAS_CORETYPE": "Nehalem",
        "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
    },
}


def other_seed(seed):
    """Return the seed that stands in for this one. Equal seeds stay equal, and different ones stay different."""
    return int(seed) ^ zlib.crc32(str(SEED).encode())


def reseed_torch(torch):
    """Change the numbers of every generator, and so of every chain. A state loaded from a checkpoint stays as it is."""
    original, seed_globally = torch.Generator, torch.manual_seed

    class Generator(original):
        def __init__(self, *_, **__):
            self.manual_seed(self.initial_seed())

        def manual_seed(self, seed):
            return super().manual_seed(other_seed(seed))

    Generator.__module__, Generator.__qualname__ = "torch", "Generator"  # so that pickle finds it
    torch.Generator = Generator
    torch.manual_seed = lambda seed: seed_globally(other_seed(seed))


def reseed_numpy(random):
    """Change the numbers of `default_rng`. A model's disorder is drawn by `RandomState`, and so stays as it is."""
    default_rng = random.default_rng

    def other_rng(seed=None):
        is_number_or_list = isinstance(seed, int | list | tuple)
        return default_rng(random.SeedSequence(seed, spawn_key=[SEED]) if is_number_or_list else seed)

    random.default_rng = other_rng


def limit_kernel(binding):
    """Make the compiled kernel see a processor that has no wider instructions than VECTORS."""
    runnable_variants, count = binding.runnable_variants, binding.VARIANTS.index(VECTORS) + 1
    binding.runnable_variants = lambda library: runnable_variants(library)[:count]


class ChangeOnImport:
    """Changes a module as soon as it has been imported, so that a command that needs no torch still loads none."""

    def __init__(self, name, change):
        self.name, self.change = name, change
        if name in sys.modules:
            change(sys.modules[name])
        else:
            sys.meta_path.insert(0, self)

    def find_spec(self, name, path, target=None):
        if name != self.name:
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        sys.meta_path.insert(0, self)  # to find a module is not yet to import it
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_change(module):
                execute(module)
                self.change(module)

            spec.loader.exec_module = execute_and_change
        return spec


def apply_switches():
    if SEED:
        ChangeOnImport("torch", reseed_torch)
        ChangeOnImport("numpy.random", reseed_numpy)
    if VECTORS:
        if VECTORS not in LIMITS:
            raise ValueError(f"VECTORS is {VECTORS}: choose from {', '.join(LIMITS)}")
        os.environ.update(LIMITS[VECTORS])
        ChangeOnImport("torch_sfm.kernel.binding", limit_kernel)


if __name__ == "sitecustomize":
    apply_switches()
