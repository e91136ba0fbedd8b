"""Independent random streams, so that adding an observable cannot change the chain of fields."""

import hashlib

import torch
from torch import Tensor


class RandomStreams:
    def __init__(self, seed: int, chain_index: int, device: torch.device, realisation: int | None = None) -> None:
        """`realisation` is the seed of the model's disorder, so that runs of two realisations share no noise."""
        self.seed = f"{seed}" if realisation is None else f"{seed}/disorder {realisation}"
        self.chain_index, self.device = chain_index, device
        self._generators: dict[str, torch.Generator] = {}

    def __getitem__(self, name: str) -> torch.Generator:
        if name not in self._generators:
            # The CPU generator keeps 32 bits of a seed. An odd stride gives each chain other ones.
            digest = hashlib.sha256(f"{self.seed}/{name}".encode()).digest()
            seed = (int.from_bytes(digest[:4]) + self.chain_index * 0x9E3779B1) % 2**32
            self._generators[name] = torch.Generator(self.device).manual_seed(seed)
        return self._generators[name]

    def state_dict(self) -> dict[str, Tensor]:
        return {name: generator.get_state() for name, generator in self._generators.items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._generators = {}
        for name, generator_state in state.items():
            self[name].set_state(generator_state.cpu())
