from torch_sfm import SpinFermionModel


class Sextic(SpinFermionModel):
    def __init__(self, w: float = 1.0, **settings):
        super().__init__(**settings)
        self.w = w

    def boson_action(self, phi):
        return super().boson_action(phi) + self.dtau * self.w / 6 * phi.square().sum(0).pow(3).sum()
