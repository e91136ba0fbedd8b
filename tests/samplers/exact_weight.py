"""The exact action of many fields at once, from dense products of slices and nothing of the package."""

import numpy as np
import torch

from tests import dense


def boson_action(model, fields):
    """S_B of each field. Their axes are sample, component, τ, x and y."""
    in_time, along_x, along_y = ((fields.roll(1, axis) - fields).square().sum(1) for axis in (2, 3, 4))
    square = fields.square().sum(1)
    stiffness = in_time / (model.c * model.dtau) ** 2 + along_x + along_y
    return model.dtau * (stiffness / 2 + model.r / 2 * square + model.u / 4 * square**2).sum((1, 2, 3))


def fermion_action(model, fields):
    """−Nf log det(1 + Π B) of each field, and any background. For the spin, a field has three components."""
    x, y = (torch.tensor(np.kron(np.eye(2), model.dtau * h)) for h in dense.hamiltonians(model))
    hopping, one = torch.block_diag(x, y), torch.eye(2 * len(x))
    half_step = torch.matrix_exp(-hopping / 2)
    sign = torch.tensor((-1.0) ** np.tensordot(model.Q, np.indices(fields.shape[-2:]), 1))
    vertex = (model.dtau * model.g / model.n_flavors**0.5 * sign * fields).flatten(-2)
    weights = dense.BAND_WEIGHTS.get(model.settings["coupling"], ())
    matrices = [np.diag(np.repeat(weights, 2))] if weights else [np.kron(dense.PAULI[0], each) for each in dense.PAULI]
    vertices = torch.tensor(np.array(matrices, complex))

    def on_sites(matrices, vectors):
        """The matrix over band, spin and site that has Σ matrices · vectors on each site."""
        blocks = torch.einsum("cab,ncs->nabs", matrices, vectors.cdouble())
        return blocks.diag_embed().transpose(2, 3).reshape(-1, *one.shape)

    product = one.cdouble()
    for vectors in vertex.unbind(2):
        if model.slicing == "linear":
            step = one - hopping - on_sites(vertices, vectors)
        else:  # V² is a number on each site, so exp(−V) has a closed form
            length = vectors.norm(dim=1, keepdim=True)
            even = on_sites(torch.eye(4).cdouble()[None], length.cosh())
            step = half_step @ (even - on_sites(vertices, vectors * length.sinh() / length)) @ half_step
        product = step @ product
    return -model.n_flavors * (torch.linalg.slogdet(one + product).logabsdet + sum(weights) * vertex.sum((1, 2, 3)))


def gradient(action, model, fields):
    """∂S/∂φ of each field, for one of the two actions above."""
    fields = fields.clone().requires_grad_()
    return torch.autograd.grad(action(model, fields).sum(), fields)[0]
