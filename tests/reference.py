"""Figures from a separate program with dense matrices and exact determinants. Errors are one sigma."""

import numpy as np
import torch

FIXED_MODEL = {"L": 6, "beta": 0.8, "bands": "v2", "r": 1.1, "u": 0.3}
FIXED = {
    "boson_action": 1302.409404697,
    "log_det_D": 116.794570071,
    "density_x": 0.808150228,
    "density_y": 1.091647507,
    "occupation[0,1,2]": 0.991089018,
    "occupation[1,1,2]": 0.94666747,
    "green[0,0,1,2]": (0.049491593 - 0.255534273j),
    "superfluid_density": 0.028155,
}
AVERAGES = {
    "one_flavor": (
        {"L": 4, "beta": 2, "bands": "v2", "r": 0.6, "u": 0.5, "g": 1.0, "n_flavors": 1},
        {
            "chi": (2.364058, 0.028879),
            "binder": (0.025797, 0.00939),
            "chi_omega1": (0.977685, 0.008545),
            "chi_q1": (0.881644, 0.004278),
            "phi2": (1.874481, 0.001605),
            "density_x": (0.802087, 6.1e-05),
            "density_y": (1.131403, 6.3e-05),
            "occupation_x_k11": (0.113624, 0.000264),
            "superfluid_density": (0.161017, 0.00016),
        },
    ),
    "two_flavors": (
        {"L": 4, "beta": 2, "bands": "v1", "r": 0.8},
        {
            "chi": (45.312468, 0.614794),
            "binder": (0.191187, 0.00534),
            "chi_omega1": (1.732176, 0.010488),
            "chi_q1": (1.390252, 0.004995),
            "phi2": (3.565898, 0.019206),
            "density_x": (0.803477, 5.1e-05),
            "density_y": (1.151588, 8.2e-05),
            "occupation_x_k11": (0.201072, 0.001099),
            "superfluid_density": (0.263673, 0.000295),
        },
    ),
    "four_flavors": (
        {"L": 4, "beta": 1.5, "bands": "v5", "r": 0.5, "u": 1.0, "c": 2.0, "g": 2.0, "n_flavors": 4},
        {
            "chi": (10.120564, 0.123363),
            "binder": (0.223495, 0.004544),
            "chi_omega1": (0.417095, 0.002771),
            "chi_q1": (1.171162, 0.007083),
            "phi2": (1.694628, 0.003967),
            "density_x": (0.81807, 3.6e-05),
            "density_y": (1.12538, 2.7e-05),
            "occupation_x_k11": (0.242807, 0.000358),
            "superfluid_density": (0.755767, 0.000509),
        },
    ),
}

_X, _Y = np.meshgrid(np.arange(6), np.arange(6), indexing="ij")
MAPS = {"g_map": 0.8 * np.cos(1 + 2 * _X + 0.7 * _X * _Y), "r_map": 0.4 * np.sin(_X + _Y**2)}
# The fixed field in the wider models. The superfluid density is from finite differences, good to 1e-4.
WIDER = [
    (
        {"slicing": "exponential"},
        {
            "boson_action": 1302.409404697,
            "log_abs_det": 128.010032617,
            "density_x": 0.858189952,
            "density_y": 1.1417913,
            "occupation[0,1,2]": 1.020156675,
            "superfluid_density": -0.001578,
        },
    ),
    (
        {"twist": [0.5, 0.25]},
        {
            "boson_action": 1302.409404697,
            "log_abs_det": 116.740006943,
            "density_x": 0.808449754,
            "density_y": 1.090068345,
        },
    ),
    (
        {"slicing": "exponential", "twist": [0.5, 0.25]},
        {
            "boson_action": 1302.409404697,
            "log_abs_det": 127.980989752,
            "density_x": 0.858458629,
            "density_y": 1.140470009,
        },
    ),
    (
        {"slicing": "exponential", **MAPS},
        {
            "boson_action": 1302.688467901,
            "log_abs_det": 128.194288278,
            "density_x": 0.855046598,
            "density_y": 1.144777673,
            "occupation[0,1,2]": 1.016608928,
            "superfluid_density": -0.002014,
        },
    ),
]
# pairing_d and pairing_s of the fixed field.
PAIRING = [
    ({}, (0.383054844, 0.360186991)),
    ({"slicing": "exponential"}, (0.37881357, 0.356881568)),
    ({"twist": [0.5, 0.25]}, (0.383203896, 0.360316791)),
    ({"slicing": "exponential", "twist": [0.5, 0.25]}, (0.378875812, 0.356935067)),
    ({"slicing": "exponential", **MAPS}, (0.389891413, 0.356703247)),
]

# The fixed field on a rectangle, with each Q. `action` is the whole of minus the log of the weight.
RECTANGLE_MODEL = {
    "L": 4,
    "Ly": 6,
    "beta": 0.8,
    "dtau": 0.1,
    "bands": {
        "x": {"hoppings": [[1, 0, 1.0], [0, 1, 0.5], [1, 1, -0.2]], "mu": -0.6},
        "y": {"hoppings": [[1, 0, 0.4], [0, 1, 0.9]], "mu": 0.3},
    },
    "r": 1.1,
    "u": 0.3,
    "c": 3.0,
    "g": 1.2,
    "n_flavors": 2,
    "slicing": "exponential",
}
RECTANGLE = [
    (
        {"Q": [1, 1]},
        {"action": 681.506618282, "log_abs_det": 78.303664235, "density_x": 0.82554782, "density_y": 1.102371703},
    ),
    (
        {"Q": [0, 0]},
        {"action": 681.392494713, "log_abs_det": 78.36072602, "density_x": 0.825828798, "density_y": 1.102131709},
    ),
    (
        {"Q": [1, 0], "twist": [0.5, 0.25]},
        {"action": 681.362008273, "log_abs_det": 78.37596924, "density_x": 0.829892582, "density_y": 1.102340532},
    ),
    (
        {"Q": [0, 1], "n_components": 1},
        {"action": 141.132865548, "log_abs_det": 77.810707571, "density_x": 0.831236653, "density_y": 1.095677085},
    ),
    (
        {"Q": [0, 0], "coupling": "nematic", "n_components": 1},
        {"action": 141.248781873, "log_abs_det": 77.752749408, "density_x": 0.835220395, "density_y": 1.091645765},
    ),
    (
        {"Q": [1, 1], "coupling": "charge", "n_components": 1},
        {"action": 141.183888255, "log_abs_det": 77.166150163, "density_x": 0.829592339, "density_y": 1.087480945},
    ),
    (
        {"Q": [0, 0], "coupling": "charge", "n_components": 1, "twist": [0.5, 0.25]},
        {"action": 141.054323487, "log_abs_det": 77.960468691, "density_x": 0.839413301, "density_y": 1.093378585},
    ),
]

# Measured with Max Gerlach's determinant code detqmc (github.com/maxhgerlach/detqmc, commit 139f76f), for
# bauer_o3.yaml at L = 4 with these changes. `density` is the mean of both bands'.
DETQMC = [
    (
        {"beta": 2.0, "g": 1.0, "r": 1.0, "u": 1.0, "c": 3.0, "dtau": 0.1, "bands.x.mu": -0.5, "bands.y.mu": -0.5},
        {
            "chi": (1.252052, 0.00486),
            "binder": (0.010892, 0.003022),
            "phi2": (1.622875, 0.003228),
            "density": (0.809135, 0.000153),
        },
    ),
    (
        {"beta": 2.0, "g": 1.0, "r": 1.0, "u": 1.0, "c": 3.0, "dtau": 0.05, "bands.x.mu": -0.5, "bands.y.mu": -0.5},
        {
            "chi": (1.186717, 0.006117),
            "binder": (0.005925, 0.005152),
            "phi2": (1.692874, 0.006211),
            "density": (0.80843, 0.000282),
        },
    ),
    (
        {"beta": 1.6, "g": 2.0, "r": 2.0, "u": 0.5, "c": 2.0, "dtau": 0.05, "bands.x.mu": -1.0, "bands.y.mu": -1.0},
        {
            "chi": (10.471327, 0.23487),
            "binder": (0.222721, 0.00592),
            "phi2": (1.73655, 0.007331),
            "density": (0.818413, 0.001359),
        },
    ),
]


def fixed_field(shape=(3, 8, 6, 6)):
    axes = (torch.arange(n, dtype=torch.float64) for n in shape)
    c, t, x, y = torch.meshgrid(*axes, indexing="ij")
    return 1.5 * torch.sin(1 + c + 0.9 * t + 1.7 * x**2 + 0.6 * y * (c + 1) + 0.4 * x * y * t)
