"""What the flux through the lattice of Bauer et al. does to χ⁻¹(0,0), at one loop and with dense matrices.

They thread one flux quantum through the lattice, with opposite signs for the two spins and for the two bands. σx and σy
then join fermions that see the same field, while σz joins ones that see opposite fields. That makes φz stiffer.
"""

import json
from pathlib import Path

import numpy as np

from torch_sfm import SpinFermionModel
from torch_sfm.recipe import load_recipe

MEASURED = 0.0361  # χ⁻¹(0,0) of the recipe bauer_paper, at L = 24 without a flux
THEIR_SIZE = 14


def hamiltonian(model: SpinFermionModel, band: int, quanta: int) -> np.ndarray:
    """Return the matrix of one band over the sites, in the Landau gauge. Each hop must be a step along an axis."""
    size = model.L
    x, y = np.indices((size, size))
    flux = 2 * np.pi * quanta / size**2  # through each plaquette
    # A step along y across the boundary makes up for the jump of the vector potential there.
    phases = {(1, 0): -flux * y, (0, 1): flux * size * x * (y == size - 1)}
    matrix = np.zeros((size, size, size, size), complex)
    for (dx, dy), t in model.band_pair[band].hoppings.items():
        matrix[(x + dx) % size, (y + dy) % size, x, y] = -t * np.exp(1j * phases[dx, dy])
    hops = matrix.reshape(size**2, -1)
    return hops + hops.conj().T - model.band_pair[band].mu * np.eye(size**2)


def green(model: SpinFermionModel, band: int, quanta: int) -> np.ndarray:
    """Return ⟨ψ(τ) ψ†(0)⟩ between all sites, for each τ from 0 to β in steps of Δτ."""
    energies, waves = np.linalg.eigh(hamiltonian(model, band, quanta))
    times = model.dtau * np.arange(model.n_slices + 1)[:, None]
    decay = np.exp(-times * energies - np.logaddexp(0, -model.beta * energies))
    return np.asarray((waves * decay[:, None]) @ waves.conj().T)


def static_stiffness(model: SpinFermionModel, quanta_x: int, quanta_y: int) -> np.ndarray:
    """Return the one-loop χ⁻¹ at ω = 0 between all sites, of a component that joins bands with these fluxes."""
    loop = green(model, 0, quanta_x) * green(model, 1, quanta_y)[::-1].transpose(0, 2, 1)
    sign = model.lattice.stagger().ravel()
    # The 4 counts the two spins, and the two bands in which the loop may begin.
    bubble = 4 * model.g**2 * np.outer(sign, sign) * np.trapezoid(loop.real, dx=model.dtau, axis=0)
    step = np.roll(np.eye(model.L), 1, axis=0)
    along_one_axis = 2 * np.eye(model.L) - step - step.T
    laplacian = np.kron(along_one_axis, np.eye(model.L)) + np.kron(np.eye(model.L), along_one_axis)
    return np.asarray(model.r * np.eye(model.L**2) + laplacian - bubble)


def susceptibility(stiffness: np.ndarray, shift: float = 0) -> float:
    """Return χ(0,0) of one component, after r has been raised by `shift`."""
    return float(np.linalg.solve(stiffness + shift * np.eye(len(stiffness)), np.ones(len(stiffness))).mean())


def with_their_flux(ours: SpinFermionModel, measured: float, their_size: int) -> float:
    """Return χ⁻¹(0,0) of a disordered model with the flux, given the one that was `measured` without it.

    Higher loops and u shift r. That shift is taken from the measurement, and is assumed to stay as it is.
    """
    shift = ours.n_components * measured - 1 / susceptibility(static_stiffness(ours, 0, 0))
    theirs = ours.replace(L=their_size)
    across, along = (susceptibility(static_stiffness(theirs, 1, quanta), shift) for quanta in (1, -1))
    return 1 / (2 * across + along)


if __name__ == "__main__":
    expected = with_their_flux(load_recipe("bauer_paper").model(), MEASURED, THEIR_SIZE)
    print(f"bauer_paper: χ⁻¹ = {MEASURED} without a flux becomes {expected:.4f} at L = {THEIR_SIZE} with it")
    for path in sorted(Path("docs/results/runs/bauer_points").glob("figure10*.json")):
        record = json.loads(path.read_bytes())
        model, measured = SpinFermionModel(**record["model"]), 1 / record["numbers"]["chi"]["mean"]
        print(f"{path.stem}: χ⁻¹ = {measured:.4f} becomes {with_their_flux(model, measured, model.L):.4f}")
