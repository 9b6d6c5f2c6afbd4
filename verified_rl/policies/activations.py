"""Rules for torch's activation functions.

The piecewise-linear ones are exact. A smooth one that torch computes in one kernel is traced by its
formula, with slack for the kernel's own rounding and for the trace's.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import Traced
from verified_rl.policies.arithmetic import total
from verified_rl.policies.tensor import RULES, constant, rule

_KERNEL_ULPS = 32  # twice what two library functions may lose between them
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def _fused(y: Any, scale: float = 1.0, extra: float = 0.0) -> Any:
    absolute = _KERNEL_ULPS * float(np.finfo(y.dtype).eps) * abs(scale) + extra
    return functions.slack(y, ulps=_KERNEL_ULPS, absolute=absolute)


def _sigmoid(x: Traced) -> Any:
    return functions.apply(Op.SIGMOID, x)


RULES.update(
    relu=lambda x: np.maximum(x, 0.0),
    relu6=lambda x: np.clip(x, 0.0, 6.0),
    hardtanh=lambda x, min_val=-1.0, max_val=1.0: np.clip(x, min_val, max_val),
    softshrink=lambda x, lambd=0.5: x - np.clip(x, -lambd, lambd),
    hardshrink=lambda x, lambd=0.5: np.where(functions.less_without_fork(-abs(x), -lambd), x, 0.0),
    threshold=lambda x, threshold, value: np.where(functions.less_without_fork(-x, -threshold), x, value),
    hardsigmoid=lambda x: functions.slack(np.clip(x + 3.0, 0.0, 6.0) / 6.0, ulps=2),
    hardswish=lambda x: functions.slack(x * np.clip(x + 3.0, 0.0, 6.0) / 6.0, ulps=4),
    silu=lambda x: x * _fused(_sigmoid(x)),
    mish=lambda x: x * _fused(np.tanh(functions.apply(Op.SOFTPLUS, x))),
    selu=lambda x: _fused(_SELU_SCALE * _elu(x, _SELU_ALPHA)),
    celu=lambda x, alpha=1.0: _elu(x, alpha, 1 / alpha),
    elu=lambda x, alpha=1.0: _elu(x, alpha),
    log_sigmoid=lambda x: -_softplus(-x),
    softsign=lambda x: x / (abs(x) + 1.0),
    tanhshrink=lambda x: x - np.tanh(x),
    expm1=lambda x: _fused(np.exp(x) - 1.0),
    log1p=lambda x: _fused(np.log(x + 1.0)),
)


@rule("leaky_relu")
def _leaky_relu(x: Traced, negative_slope: Any = 0.01) -> Any:
    if np.all(negative_slope <= 1):
        return np.maximum(x, x * negative_slope)
    return np.maximum(x, 0.0) + np.minimum(x, 0.0) * negative_slope


@rule("prelu")
def _prelu(x: Traced, weight: Any) -> Any:
    return _leaky_relu(x, constant(weight).reshape(-1, *[1] * (x.ndim - 2)))


def _elu(x: Traced, alpha: float, rate: float = 1.0) -> Any:
    below = np.minimum(x, 0.0)
    return np.maximum(x, 0.0) + _fused(alpha * (np.exp(below if rate == 1 else below * rate) - 1.0), alpha)


@rule("gelu")
def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        odd = np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * (x * x * x)))
    else:
        odd = functions.apply(Op.ERF, x * math.sqrt(0.5))
    return x * _fused(0.5 + 0.5 * odd)


@rule("softplus")
def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    """Past `threshold`, torch returns `x` itself."""
    scaled = x if beta == 1 else x * beta
    smooth = functions.apply(Op.SOFTPLUS, scaled)
    smooth = smooth if beta == 1 else smooth / beta
    if 15 <= threshold <= 80:
        return _fused(smooth, 1 / beta, extra=math.exp(-threshold) / abs(beta))
    with_overflow = np.log(1.0 + np.exp(scaled)) / beta if threshold > 80 else smooth
    return np.where(functions.less_without_fork(-scaled, -threshold), x, _fused(with_overflow, 1 / beta))


@rule("glu")
def _glu(x: Traced, dim: int = -1) -> Any:
    value, gate = (x.with_slots(half) for half in np.split(x.slots, 2, dim))
    return value * _fused(_sigmoid(gate))


def _shifted(x: Traced, dim: int | None) -> tuple[Any, int]:
    axis = (0 if x.ndim in (0, 1, 3) else 1) if dim is None else dim  # torch's own default
    return x - RULES["amax"](x, axis, True), axis


@rule("softmax")
def _softmax(x: Traced, dim: int | None = None, _stacklevel: int = 0, dtype: None = None) -> Any:
    shifted, axis = _shifted(x if dtype is None else RULES["to"](x, dtype), dim)
    powers = np.exp(shifted)
    return _fused(powers / np.maximum(total(powers, axis, True), 0.5))  # the largest power is 1


@rule("log_softmax")
def _log_softmax(x: Traced, dim: int | None = None, _stacklevel: int = 0, dtype: None = None) -> Any:
    shifted, axis = _shifted(x if dtype is None else RULES["to"](x, dtype), dim)
    return _fused(shifted - np.log(np.maximum(total(np.exp(shifted), axis, True), 0.5)))
