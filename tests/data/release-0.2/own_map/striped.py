import numpy as np

from torch_sfm import SpinFermionModel


class Striped(SpinFermionModel):
    def __init__(self, depth: float = 1.0, **settings):
        super().__init__(**settings)
        self.g_map = depth * np.outer((-1.0) ** np.arange(self.L), np.ones(self.L))
