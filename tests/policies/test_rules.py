"""Each rule for a torch function: the real values lie inside tight bounds."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.policies.checks import assert_encloses, box

torch.manual_seed(0)
MATRIX = torch.randn(6, 6)


class Formula(nn.Module):
    batch_dims = 1

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def batch_norm(**options):
    layer = nn.BatchNorm1d(6, **options)
    layer.running_mean.normal_(0, 3)
    layer.running_var.uniform_(0.01, 2)
    return layer


def written_in_place(x):
    y = x.clone()
    view = y.view(2, 3)
    view[0] *= 2
    y[:, 4] = x[:, 0]
    y += 1
    return functional.relu(y, inplace=True) + view.reshape(1, 6).clamp_(max=2)


LAYERS = [
    *(
        getattr(nn, name)()
        for name in [
            "ReLU",
            "ReLU6",
            "LeakyReLU",
            "PReLU",
            "Hardshrink",
            "Softshrink",
            "Hardtanh",
            "Hardsigmoid",
            "Hardswish",
            "ELU",
            "SELU",
            "CELU",
            "GELU",
            "SiLU",
            "Mish",
            "Softplus",
            "Softsign",
            "Tanh",
            "Tanhshrink",
            "Sigmoid",
            "LogSigmoid",
            "GLU",
            "Identity",
            "Flatten",
            "Dropout",
            "AlphaDropout",
        ]
    ),
    nn.ReLU(inplace=True),
    nn.LeakyReLU(2.5),
    nn.LeakyReLU(-0.3),
    nn.PReLU(6),
    nn.Hardshrink(0.3),
    nn.Softshrink(0.3),
    nn.Hardtanh(-0.1, 0.7),
    nn.Threshold(0.1, -2),
    nn.ELU(3),
    nn.CELU(0.3),
    nn.GELU("tanh"),
    nn.Softplus(3),
    nn.Softplus(2, threshold=1),
    nn.Softmax(-1),
    nn.LogSoftmax(1),
    nn.Linear(6, 4, bias=False),
    nn.Linear(6, 4).double(),
    nn.LayerNorm(6),
    nn.LayerNorm(6, elementwise_affine=False),
    nn.RMSNorm(6),
    batch_norm(),
    batch_norm(affine=False),
    nn.utils.parametrizations.weight_norm(nn.Linear(6, 2)),
    nn.utils.spectral_norm(nn.Linear(6, 2)),
    nn.Sequential(nn.Unflatten(1, (2, 3)), nn.Conv1d(2, 3, 2, padding=1), nn.Flatten()),
]

FORMULAS = {
    "numbers": lambda x: (0.1 + x) * 0.3 - (0.7 - x) / 0.3 + 0.3 / (x * x + 1),
    "tensors": lambda x: (
        MATRIX[0] * x + MATRIX[1] / (1 + x.abs()) - (MATRIX[2] - x) + torch.sub(x, MATRIX[3])
    ),
    "promotion": lambda x: x * torch.tensor(0.1, dtype=torch.float64) + (x > 0) * 0.3 + (x > 1).long() / 3,
    "double": lambda x: (x * MATRIX[0].double()).to(torch.float32).to("cpu") + x.double().float(),
    "powers": lambda x: torch.cat(
        [x**2, x**3, (x.square() + 1) ** 0.5, (x.abs() + 1).pow(-0.5), (x**2 + 1) ** -1]
    ),
    "library": lambda x: torch.cat([(x / 9).exp(), x.sin(), x.cos(), x.atan(), x.erf(), (x.abs() + 1).log()]),
    "near zero": lambda x: torch.cat([torch.expm1(x / 9), torch.log1p(x.abs())]),
    "steps": lambda x: torch.cat([x.floor(), x.ceil(), x.sign(), -x]),
    "where": lambda x: torch.where((x > 0.1) & ~(x >= 2) | (x < -1), x, 0.3) + torch.where(x <= 0, 1.0, 2.0),
    "masks": lambda x: x.masked_fill(MATRIX[0] > 0, -9.0) + (x == x[0, 1]) + (x != 0).type_as(x),
    "clamps": lambda x: (
        torch.clamp(x, -0.3, 0.4) + x.clip(min=MATRIX[0]) + x.clamp_max(0.2) + torch.max(x, -x)
    ),
    "sums": lambda x: x.view(2, 3).sum(0) + x.view(3, 2).mean(dim=-1) + x.sum() + x.mean(1, keepdim=True),
    "extremes": lambda x: x.max() + x.min(dim=1).values + x.view(2, 3).max(0)[1] + x.argmin() + x.amax(-1),
    "products": lambda x: torch.cat([x @ MATRIX, (MATRIX @ x.T).T, (MATRIX @ x[0])[None]]) + x[0] @ MATRIX[0],
    "attention": lambda x: torch.softmax(x.view(2, 3) @ x.view(2, 3).t() / 900, -1) @ x.view(2, 3),
    "einsum": lambda x: torch.einsum("bi,ji->jb", x, MATRIX) + torch.outer(x[0], MATRIX[0]),
    "moves": lambda x: torch.stack([x.flip(1), x.roll(1), torch.cat(x.chunk(2, 1)[::-1], 1)], 2)[..., [2, 0]],
    "fills": lambda x: torch.hstack([torch.as_tensor(x), torch.ones_like(x), x.new_zeros(x.size(0), 2)]),
    "tables": lambda x: MATRIX[x.argmax(1)] + functional.one_hot(x.argmax(1), 6),
    "norms": lambda x: functional.normalize(x) + x.norm(dim=-1, keepdim=True) + torch.norm(x, 1),
    "padding": lambda x: functional.pad(x, (1, 2), value=0.3) + functional.pad(x, (2, 1), mode="reflect"),
    "spellings": lambda x: torch.cat([x, x.data], axis=1).sum(axis=1, keepdims=True) * np.float64(0.1),
    "questions": lambda x: x * len(x) if isinstance(x, torch.Tensor) and x.is_floating_point() else -x,
    "in place": written_in_place,
}


def check(module, bound):
    size = module.eval()(torch.zeros(1, 6, dtype=next(module.parameters(), MATRIX).dtype)).numel()
    assert_encloses(module, box(6, bound=bound), box(size), steps=50, width=2e-3 * max(1, bound))


@pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: type(layer).__name__)
def test_layers(layer):
    torch.manual_seed(0)
    for weight in layer.parameters():
        weight.data.normal_()
    for bound in (1e-3, 1, 8, 40):
        check(Formula(layer), bound)


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas(name):
    for bound in (1, 20):
        check(Formula(FORMULAS[name]), bound)


@pytest.mark.parametrize("width", [8, 64, 256])
def test_layer_norm_far_from_zero_mean(width):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(6, width), Formula(lambda x: x + 100), nn.LayerNorm(width))
    actions = assert_encloses(module, box(6), box(width), steps=20, width=1)
    assert np.std(actions) > 0.9
