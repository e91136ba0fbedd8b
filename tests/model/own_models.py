"""Subclasses as users write them."""

import torch

from torch_sfm import SpinFermionModel


class ExtraMass(SpinFermionModel):
    def __init__(self, mass: float = 0.5, **settings):
        super().__init__(**settings)
        self.mass = mass

    def boson_action(self, phi):
        return super().boson_action(phi) + self.dtau * self.mass / 2 * phi.square().sum()


class Saturating(SpinFermionModel):
    def vertex_field(self, phi):
        return super().vertex_field(phi) / (1 + phi.square().sum(0)).sqrt()


class Stronger(SpinFermionModel):
    def vertex_field(self, phi):
        return 1.5 * super().vertex_field(phi)


class Slanted(SpinFermionModel):
    """A bond along one diagonal of x and τ, which breaks the reflection of either."""

    def boson_action(self, phi):
        ahead = phi.roll((-1, -1), (1, 2))
        return super().boson_action(phi) + 0.04 * (phi * ahead).sum()


class OwnMatrix(SpinFermionModel):
    def D(self, phi, psi):
        return super().D(phi, psi) + 0.01 * psi


class Detached(SpinFermionModel):
    def boson_action(self, phi):
        return super().boson_action(phi) + float(phi.detach().square().sum())


class PerSite(SpinFermionModel):
    def boson_action(self, phi):
        return phi.square().sum(0)


class OddBand(SpinFermionModel):
    def band_energies(self):
        return super().band_energies() + torch.sin(2 * torch.pi * torch.arange(self.L) / self.L)


class ShiftedR(SpinFermionModel):
    def __init__(self, r: float = 1.0, **settings):
        super().__init__(r=r + 1, **settings)


class Sextic(SpinFermionModel):
    def boson_action(self, phi):
        return super().boson_action(phi) + self.dtau / 6 * phi.square().sum(0).pow(3).sum()
