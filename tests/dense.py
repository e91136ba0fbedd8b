"""The fermion matrix written out in real space, with no Fourier transform and nothing from the package."""

import functools

import numpy as np
from scipy.linalg import expm

BANDS = {"v1": (0.45, -0.47), "v2": (0.48, -0.46), "v3": (0.498, -0.44), "v4": (0.505, -0.44), "v5": (0.5085, -0.44)}
SKEWED_BANDS = {  # with no mirror symmetry
    "x": {"hoppings": [[0, 1, 0.5], [1, 0, 1.0], [1, 1, 0.4]], "mu": -0.5},
    "y": {"hoppings": [[0, 1, 1.0], [1, 0, 0.5], [2, -1, -0.2]], "mu": -0.4},
}
BAND_WEIGHTS = {"nematic": (1, -1), "charge": (1, 1)}
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def shift(n_slices):
    matrix = np.eye(n_slices, k=1)
    matrix[-1, 0] = -1
    return matrix


def hamiltonians(model, link_phase=lambda x, y: 0.0):
    """One for each band. `link_phase` is the vector potential on the link from (x, y) to (x + 1, y)."""
    sizes, result = (model.L, model.Ly), []
    sites = model.L * model.Ly
    if isinstance(model.bands, str):
        t, mu = BANDS[model.bands]
        bands = ([(1, 0, 1), (0, 2, t)], mu), ([(0, 1, 1), (2, 0, -t)], -mu)
    else:
        bands = [(band["hoppings"], band["mu"]) for band in model.bands.values()]
    for hops, potential in bands:
        h = np.zeros(sizes * 2, complex)
        for x, y in np.ndindex(sizes):
            for dx, dy, amplitude in hops:
                phase = sum(link_phase(x + i, y + dy / 2) for i in range(dx))
                phase += np.pi * (model.twist[0] * dx / model.L + model.twist[1] * dy / model.Ly)
                h[x, y, (x + dx) % model.L, (y + dy) % model.Ly] -= amplitude * np.exp(1j * phase)
        h = h.reshape(sites, sites)
        result.append(h + h.conj().T - potential * np.eye(sites))
    return result


def slices(model, phi, **field):
    """The matrices B(τ), each over band, spin and site."""
    x, y = (np.kron(np.eye(2), model.dtau * h) for h in hamiltonians(model, **field))
    hopping = np.block([[x, 0 * x], [0 * x, y]])
    half_step = expm(-hopping / 2)
    sign = (-1.0) ** np.add.outer(model.Q[0] * np.arange(model.L), model.Q[1] * np.arange(model.Ly))
    coupling = model.dtau * (model.g + (0 if model.g_map is None else model.g_map)) / np.sqrt(model.n_flavors)
    paulis = PAULI[2:] if len(phi) == 1 else PAULI[: len(phi)]
    for vectors in np.asarray(phi, float).swapaxes(0, 1):
        parts = [np.diag((sign * coupling * part).ravel()) for part in vectors]
        if weights := BAND_WEIGHTS.get(model.settings["coupling"]):
            v = np.kron(np.diag(np.repeat(weights, 2)), parts[0])
        else:
            v = np.kron(PAULI[0], sum(np.kron(s, part) for s, part in zip(paulis, parts, strict=True)))
        yield np.eye(len(v)) - hopping - v if model.slicing == "linear" else half_step @ expm(-v) @ half_step


def matrix(model, phi, **field):
    """D = T − B, over band, spin, τ and site."""
    n, sites = model.n_slices, model.L * model.Ly
    result = np.kron(np.eye(4), np.kron(shift(n), np.eye(sites))).astype(complex).reshape(4, n, sites, 4, n, sites)
    for tau, one_slice in enumerate(slices(model, phi, **field)):
        result[:, tau, :, :, tau] -= one_slice.reshape(4, sites, 4, sites)
    return result.reshape(4 * n * sites, -1)


def log_det(model, phi, **field):
    sign, value = np.linalg.slogdet(matrix(model, phi, **field))
    return value + np.log(sign)


def log_det_of_product(model, phi):
    """log|det(1 + B_N … B_1)|, which is log|det D|."""
    product = functools.reduce(lambda earlier, later: later @ earlier, slices(model, phi))
    return np.linalg.slogdet(np.eye(len(product)) + product)[1]


def background(model, phi):
    """The action of the −1 in a coupling to n − 1."""
    sign = (-1.0) ** np.add.outer(model.Q[0] * np.arange(model.L), model.Q[1] * np.arange(model.Ly))
    g = model.g + (0 if model.g_map is None else model.g_map)
    weights = BAND_WEIGHTS.get(model.settings["coupling"], ())
    return -np.sqrt(model.n_flavors) * model.dtau * sum(weights) * (sign * g * np.asarray(phi)).sum()


def waves(model):
    """Column j is the j-th wave exp(iθτ + ik·r), in FFT order, for each band and spin."""
    n = model.n_slices
    time = np.exp(1j * np.outer(np.arange(n), 2 * np.arange(n) + 1) * np.pi / n) / np.sqrt(n)
    x, y = (np.exp(2j * np.pi * np.outer(range(m), range(m)) / m) / np.sqrt(m) for m in (model.L, model.Ly))
    return np.kron(np.eye(4), np.kron(time, np.kron(x, y)))


def pairing_ends(model, green):
    """What half weights at τ = 0⁺ and β⁻ add to pairing with exponential slices. At β⁻ the Green function is 1 − 𝒢."""
    shape = (4, model.n_slices, model.lattice.n_sites)
    equal_times = np.einsum("atxbty->taxby", green.reshape(*shape, *shape)).reshape(model.n_slices, 4 * shape[2], -1)
    start, end = ((abs(matrix) ** 2).sum() for matrix in (equal_times, np.eye(4 * shape[2]) - equal_times))
    return model.dtau / 2 * (end - start) / (2 * model.lattice.volume) * (model.slicing == "exponential")
