"""Independent random streams, so that adding an observable cannot change the chain of fields."""

import hashlib

import torch
from torch import Tensor

_SEEDS = 2**32  # torch's CPU generator keeps only 32 bits of a seed
_CHAIN_STRIDE = 0x9E3779B1  # between the seeds of neighbouring chains; it is odd, so no two chains get the same seed


class RandomStreams:
    """Keeps one random generator for each name. Chains with another `key` or `chain_index` share none of them."""

    def __init__(self, key: str, chain_index: int, device: torch.device) -> None:
        self.key = key
        self.chain_index = chain_index
        self.device = device
        self._generators: dict[str, torch.Generator] = {}

    def __getitem__(self, name: str) -> torch.Generator:
        if name not in self._generators:
            digest = hashlib.sha256(f"{self.key}/{name}".encode()).digest()
            seed = (int.from_bytes(digest[:4]) + self.chain_index * _CHAIN_STRIDE) % _SEEDS
            self._generators[name] = torch.Generator(self.device).manual_seed(seed)
        return self._generators[name]

    def state_dict(self) -> dict[str, Tensor]:
        return {name: generator.get_state() for name, generator in self._generators.items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._generators = {}
        for name, generator_state in state.items():
            self[name].set_state(generator_state.cpu())
