"""Where along a trajectory to take the forces, if the drift already follows the boson's oscillators exactly.

What is left to the kicks is then small, and the error of the energy is that of a quadrature: the kicks sample
an integral of the force along a circle. That force is a polynomial of the field, so it is a sum of waves in time.
The rule below is the Gauss rule for such waves (Da Fies and Vianello, Electron. Trans. Numer. Anal. 39, 102, 2012).
"""

import functools

import numpy as np

# With n nodes, the rule is exact for waves whose phase advances by 0, 1, … n − 1 times this in a trajectory.
# Towards 0 it becomes the Gauss-Legendre rule, and at 2π the midpoint rule. The main job does best from 4.2 to 5.5.
PHASE_ADVANCE = 4.8


@functools.cache
def wave_quadrature(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, which are times between 0 and 1, and their weights, which add up to 1."""
    # The even waves are polynomials of x = sin(half the phase), so this is an ordinary Gauss rule in x.
    # A fine Gauss-Legendre grid stands for the integral, and the method of Golub and Welsch gives the rule.
    grid_size = 4 * n_nodes + 20  # far more points than nodes, so that the grid's own error does not show
    times, weights = np.polynomial.legendre.leggauss(grid_size)
    x = np.sin(PHASE_ADVANCE * times / 4)
    polynomials = np.polynomial.chebyshev.chebvander(x / x.max(), n_nodes - 1)
    orthonormal, _ = np.linalg.qr(np.sqrt(weights)[:, None] * polynomials)
    roots, vectors = np.linalg.eigh(orthonormal.T @ (x[:, None] * orthonormal))
    nodes = 0.5 + 2 * np.arcsin(roots) / PHASE_ADVANCE
    shares = vectors[0] ** 2
    # Rounding must not spoil the symmetry on which a trajectory's reversibility rests.
    return (nodes + 1 - nodes[::-1]) / 2, (shares + shares[::-1]) / 2
