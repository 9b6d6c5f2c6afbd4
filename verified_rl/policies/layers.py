"""Rules for torch's feed-forward layers, as they act in evaluation mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.traced import Traced
from verified_rl.policies.arithmetic import affine, mean, total
from verified_rl.policies.tensor import TORCH_DTYPES, constant, lift, rule

ASSUMPTIONS = {
    "layer_norm": "LayerNorm's kernel errs no more than its textbook formula may, summed in any order",
    "conv1d": "a convolution is computed as sums of products, not by a transform",
}
"""What a proof takes on trust once the function of this name is traced."""


@rule("linear")
def _linear(x: Any, weight: Any, bias: Any = None) -> Any:
    matrix = constant(weight)
    if matrix.dtype != x.dtype:
        raise TypeError(f"a layer of {matrix.dtype} is given {x.dtype}")
    return affine(matrix, x, 0.0 if bias is None else constant(bias))


@rule("conv1d")
def _convolution(x: Traced, weight: Any, bias: Any = None, *args: Any, **kwargs: Any) -> Any:
    """Its matrix is read off from what it does to each unit vector."""
    shape, dtype = x.shape[-2:], TORCH_DTYPES[x.dtype]
    basis = torch.eye(math.prod(shape), dtype=dtype).reshape(-1, *shape)
    columns = functional.conv1d(basis, weight, None, *args, **kwargs)
    offset = 0.0 if bias is None else np.repeat(constant(bias), columns.shape[-1])
    flat = affine(constant(columns.flatten(1)).T, x.reshape(*x.shape[:-2], -1), offset)
    return flat.reshape(*x.shape[:-2], *columns.shape[1:])


@rule("dropout", "alpha_dropout", "dropout1d", "feature_alpha_dropout")
def _dropout(x: Traced, p: float = 0.5, training: bool = True, train: bool | None = None) -> Traced:
    if p and (training if train is None else train):
        raise UnsupportedError("dropout is on even in evaluation mode; pass it `training=self.training`")
    return x


@rule("batch_norm")
def _batch_norm(
    x: Any,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Any:
    if training:
        raise UnsupportedError("batch normalisation needs running statistics; set track_running_stats=True")

    def by_channel(tensor: Any, default: float = 0.0) -> Any:
        values = np.array([default]) if tensor is None else constant(tensor).astype(np.float64)
        return values.reshape(-1, *[1] * (x.ndim - 2))

    scale = by_channel(weight, 1.0) / np.sqrt(by_channel(running_var) + eps)
    shift, offset = by_channel(running_mean) * scale, by_channel(bias)
    # torch folds the statistics into one factor and one summand, each a few roundings from these.
    absolute = 8 * float(np.finfo(x.dtype).eps * np.max(abs(shift) + abs(offset)))
    scaled = functions.slack(x * scale.astype(x.dtype), ulps=8, absolute=absolute)
    return scaled + (offset - shift).astype(x.dtype)


@rule("layer_norm")
def _layer_norm(
    x: Traced, normalized_shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    size = math.prod(normalized_shape)
    centred = affine(np.eye(size) - 1 / size, x.reshape(-1, size)).reshape(x.shape)
    scaled = _rms_norm(centred, normalized_shape, weight, eps)
    return scaled if bias is None else scaled + constant(bias)


@rule("rms_norm")
def _rms_norm(x: Any, normalized_shape: Sequence[int], weight: Any = None, eps: float | None = None) -> Any:
    squares = np.maximum(mean(x * x, list(range(-len(normalized_shape), 0)), True), 0.0)
    spread = np.sqrt(squares + (float(np.finfo(x.dtype).eps) if eps is None else eps))
    unit = functions.slack(x / spread, ulps=16)
    return unit if weight is None else unit * constant(weight)


@rule("norm")
def _norm(
    x: Any, p: Any = 2, dim: Any = None, keepdim: bool = False, out: None = None, dtype: None = None
) -> Any:
    if p not in (1, 2, "fro") or out is not None or dtype is not None:
        raise UnsupportedError("only plain 1-norms and 2-norms can be traced")
    if p == 1:
        return total(abs(x), dim, keepdim)
    return np.sqrt(np.maximum(total(x * x, dim, keepdim), 0.0))


@rule("normalize")
def _normalize(x: Any, p: float = 2, dim: int = 1, eps: float = 1e-12, out: None = None) -> Any:
    return x / np.maximum(_norm(x, p, dim, True, out), eps)


@rule("pad")
def _pad(x: Traced, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Any:
    filler = x.tracer.lift(np.asarray(value or 0, x.dtype)).slots.item() if mode == "constant" else None
    return x.with_slots(functional.pad(torch.from_numpy(x.slots), pad, mode, filler).numpy())


@rule("embedding")
def _embedding(index: Traced, weight: Any, max_norm: float | None = None, **for_training: Any) -> Any:
    if max_norm is not None or index.dtype.kind not in "iu":
        raise UnsupportedError("a table can be traced only with whole indices, and without max_norm")
    table = lift(index.tracer, weight)
    rows = np.stack([np.take(table, each, axis=0) for each in index.flatten()])
    return rows.reshape(*index.shape, *table.shape[1:])


@rule("one_hot")
def one_hot(index: Any, num_classes: int = -1) -> Any:
    if num_classes < 0:
        raise UnsupportedError("one_hot can be traced only with num_classes given")
    # torch raises for an index out of range, so there the result is undefined.
    within = np.logical_and(index >= 0, index < num_classes)
    hot: Any = np.where(within[..., None], index[..., None] == np.arange(num_classes), np.nan)
    return index.tracer.values(hot.slots, np.int64)
