"""Every observable on rectangles with each Q, against dense matrices on one field."""

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import assert_agrees, assert_differs, random_field
from tests.lattice.cases import KERNELS, costly_cases, every_case, rectangle
from tests.observables.test_correlators import derivatives, hamiltonian, log_weight, measurements, plain
from torch_sfm import HMC, Chain
from torch_sfm.fermions import FilteredAction
from torch_sfm.observables import (
    Charge,
    Green,
    LocalSusceptibility,
    Pairing,
    SuperfluidDensity,
    Susceptibility,
    Transport,
)
from torch_sfm.observables.charge import free_charge_susceptibility

SITES = 24
# A table has hundreds of entries, and one of them would pass the usual limit in several runs of a hundred.
TABLE_LIMIT = 6


def independent(estimates):
    """The mean and the error of independent estimates. The small addition stands for the solves' tolerance."""
    return estimates.mean(0), estimates.std(0, ddof=1) / np.sqrt(len(estimates)) + 1e-5


def displaced_green(model, phi):
    shift = np.kron(np.eye(4), np.kron(dense.shift(model.n_slices), np.eye(SITES)))
    return np.linalg.solve(dense.matrix(model, phi), shift)


def diagonal_on_waves(model, matrix):
    waves = dense.waves(model)
    return np.einsum("ij,ij->j", waves.conj(), matrix @ waves).reshape(2, 2, *model.lattice_shape).mean(1)


def mirrored(model, table):
    """A table over kx and ky, as it is stored: only a model without a twist or a map has the mirrors."""
    if any(model.twist) or model.g_map is not None:
        return table
    x, y = np.arange(model.L // 2 + 1)[:, None], np.arange(model.Ly // 2 + 1)
    return (table[..., x, y] + table[..., -x, y] + table[..., x, -y] + table[..., -x, -y]) / 4


def dense_green(model, phi):
    displaced = diagonal_on_waves(model, displaced_green(model, phi))
    inverse = diagonal_on_waves(model, np.linalg.inv(dense.matrix(model, phi)))
    green = -model.dtau * (inverse if model.slicing == "linear" else displaced - 0.5)[:, ::-1]
    green = ((green + green[:, ::-1].conj()) / 2)[:, :2]
    return mirrored(model, green), mirrored(model, 2 * (1 - displaced.real.mean(1)))


def dense_pairing(model, phi):
    opposite = model.replace(twist=[-part for part in model.twist])
    first, second = (displaced_green(half, phi).reshape(2, 2, 72, 2, 2, 72) for half in (model, opposite))
    singlet = np.array([[0, 1], [-1, 0]]) / np.sqrt(2)
    by_bands = np.einsum("st,uv,asxbuy,atxbvy->ab", singlet, singlet, first, second, optimize=True).real
    channels = {"pairing_d": np.array([1, -1]), "pairing_s": np.array([1, 1])}
    return {
        name: model.dtau / 72 * signs @ by_bands @ signs + dense.pairing_ends(model, first)
        for name, signs in channels.items()
    }


def dense_superfluid_density(model, phi):
    def log_det(a):
        return dense.log_det(model, phi, link_phase=lambda x, y: a * np.cos(2 * np.pi * y / model.Ly))

    slope, curvature = derivatives(log_det)
    return -(2 * curvature.real - 4 * slope.imag**2) / (2 * model.beta * SITES)


def dense_charge(model, phi, channel, qx, qy):
    """The connected part of a susceptibility, and the power of its density's mode."""
    steps = list(dense.slices(model, phi))
    x, y = np.divmod(np.arange(SITES), model.Ly)
    connected = power = 0
    for wave in (np.cos, np.sin):
        profile = wave(2 * np.pi * (qx * x / model.L + qy * y / model.Ly))
        potential = np.diag(np.kron([1, 1, 1 - 2 * channel, 1 - 2 * channel], profile))
        slope, curvature = derivatives(lambda a, v=potential: log_weight(model, steps, lambda *_: -a * v).real)
        connected += curvature / (model.beta * SITES)
        power += slope**2 / (model.beta * SITES)
    return connected, power


def dense_static_response(model, phi):
    steps = list(dense.slices(model, phi))
    rest = hamiltonian(model, 0)

    def weight(a):
        changes = {sign: hamiltonian(model, sign * a) - rest for sign in (1, -1)}
        return log_weight(model, steps, lambda tau, sign: changes[sign])

    slope, curvature = derivatives(weight)
    return -(curvature + slope**2).real / (model.beta * SITES)


@costly_cases
def test_green_and_occupation_equal_the_dense_inverse(case):
    model = rectangle(case)
    phi = random_field(model, 0.8)
    found = measurements(Green(), model, phi, 100)
    green, filled = dense_green(model, phi)
    for part in (np.real, np.imag):
        assert_agrees(independent(part(found["green"])), part(green), max_error=0.02, limit=TABLE_LIMIT)
    assert_agrees(independent(found["occupation"]), filled, max_error=0.03, limit=TABLE_LIMIT)
    _, with_other_q = dense_green(model.replace(Q=(1 - model.Q[0], model.Q[1])), phi)
    assert_differs(independent(found["occupation"]), with_other_q, limit=TABLE_LIMIT)


@costly_cases
def test_pairing_is_wicks_contraction(case):
    model = rectangle(case)
    phi = random_field(model)
    found = measurements(Pairing(), model, phi, 50)
    for name, exact in dense_pairing(model, phi).items():
        assert_agrees(independent(found[name]), exact, max_error=0.01 * exact)


@costly_cases
def test_the_superfluid_density_is_the_second_derivative_of_the_weight(case):
    model = rectangle(case)
    phi = random_field(model)
    found = measurements(SuperfluidDensity(noise_vectors=2), model, phi, 50)["superfluid_density"]
    assert_agrees(independent(found), dense_superfluid_density(model, phi), max_error=0.01)


@costly_cases
def test_charge_is_the_second_derivative_in_a_potential(case):
    model = rectangle(case)
    phi = random_field(model)
    found = measurements(Charge(noise_vectors=2), model, phi, 40)
    connected, power = dense_charge(model, phi, 1, 1, 2)
    assert_agrees(independent(found["charge_connected"][:, 1, 1, 2]), connected, max_error=0.05)
    assert_agrees(independent(found["charge_power"][:, 1, 1, 2]), power, max_error=0.005 + 0.15 * power)


@costly_cases
def test_transport_is_the_second_derivative_in_a_vector_potential(case):
    model = rectangle(case)
    phi = random_field(model)
    found = measurements(Transport(noise_vectors=2), model, phi, 40)["current_response"][:, 0]
    assert_agrees(independent(found), dense_static_response(model, phi), max_error=0.03)


@every_case
def test_without_coupling_the_dense_values_come_out_with_no_noise(case):
    model = rectangle(case, g=0, g_map=None)
    phi = random_field(model)
    exact = {
        Pairing: dense_pairing(model, phi),
        SuperfluidDensity: {"superfluid_density": dense_superfluid_density(model, phi)},
    }
    for kind, values in exact.items():
        found = measurements(kind(), model, phi, 1)
        for name, value in values.items():
            assert [found[name][0], kind.free_values(model)[name]] == pytest.approx([value, value], abs=2e-5)

    connected, _ = dense_charge(model, phi, 0, 1, 2)
    assert measurements(Charge(), model, phi, 1)["charge_connected"][0, 0, 1, 2] == pytest.approx(connected, rel=1e-4)
    assert float(free_charge_susceptibility(model)[1, 2]) == pytest.approx(connected, rel=1e-4)

    found = measurements(Transport(), model, phi, 1)
    assert found["current_response"][0, 0] == pytest.approx(dense_static_response(model, phi), abs=1e-4)
    for name, value in Transport.free_values(model).items():
        assert found[name][0] == pytest.approx(value, rel=1e-4)


@every_case
def test_every_kernel_gives_the_same_measurements_from_the_same_noise(case):
    model = rectangle(case)
    phi = random_field(model)
    results = []
    for kernel in KERNELS:
        observables = [Green(tolerance=1e-6), Pairing(tolerance=1e-6)]
        observables += [kind(noise_vectors=2, tolerance=1e-6) for kind in (SuperfluidDensity, Charge, Transport)]
        chain = Chain(model, [HMC(action=FilteredAction(kernel=kernel)), *observables], warmup=0, samples=0)
        assert chain.propagator(phi).complement.kernel.name == kernel
        results.append({name: plain(value) for one in observables for name, value in one.measure(chain, phi).items()})
    *compiled, twin = results
    for result in compiled:
        for name, value in twin.items():
            np.testing.assert_allclose(result[name], value, atol=1e-4, err_msg=name)


@every_case
def test_the_bosons_susceptibilities_are_plain_sums_over_the_field(case):
    model = rectangle(case)
    phi = random_field(model)
    power = model.dtau * (abs(np.fft.fftn(phi.numpy(), axes=(1, 2, 3))) ** 2).sum(0) / 72
    found = measurements(Susceptibility(), model, phi, 1)["susceptibility"][0]
    np.testing.assert_allclose(found, mirrored(model, (power[[0, 1]] + power[[0, -1]]) / 2), rtol=1e-4)
    local = measurements(LocalSusceptibility(), model, phi, 1)["local_susceptibility"][0]
    np.testing.assert_allclose(local, model.dtau / 3 * torch.einsum("csxy,ctxy->xy", phi, phi))
