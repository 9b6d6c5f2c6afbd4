"""Rules for torch's recurrent layers and cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import Traced
from verified_rl.policies.arithmetic import promoted
from verified_rl.policies.tensor import RULES, Rule, constant

_State = list[Any]
"""The vector h, and for an LSTM also c."""


def _mixed(x: Traced, h: Traced, w_ih: Any, w_hh: Any, b_ih: Any = None, b_hh: Any = None) -> Any:
    """`w_ih @ x + b_ih + w_hh @ h + b_hh` as one sum.

    The second bias is a column that multiplies 1. Added to the first beforehand, it could cancel it, and
    the bound on the rounding would be too small.
    """
    inputs: Any = np.concatenate([x, h] if b_ih is None else [x, h, np.ones(1, x.dtype)])
    if b_ih is None:
        return functions.linear(np.hstack([w_ih, w_hh]), inputs)
    return functions.linear(np.hstack([w_ih, w_hh, b_hh[:, None]]), inputs, b_ih)


def _lstm(x: Traced, state: _State, weights: Sequence[Any]) -> _State:
    h, c = state
    size = len(c)
    order = np.r_[: 2 * size, 3 * size : 4 * size, 2 * size : 3 * size]  # the three sigmoids side by side
    sums = _mixed(x, h, *(each[order] for each in weights))
    admit, keep, show = functions.apply(Op.SIGMOID, sums[: 3 * size]).reshape(3, size)
    c = keep * c + admit * np.tanh(sums[3 * size :])
    return [show * np.tanh(c), c]


def _gru(x: Traced, state: _State, weights: Sequence[Any]) -> _State:
    (h,) = state
    size = len(h)
    gates = functions.apply(Op.SIGMOID, _mixed(x, h, *(each[: 2 * size] for each in weights)))
    w_in, w_hn, *biases = (each[2 * size :] for each in weights)
    new = np.tanh(
        functions.linear(w_in, x, *biases[:1]) + gates[:size] * functions.linear(w_hn, h, *biases[1:])
    )
    return [(h - new) * gates[size:] + new]


def _rnn(activation: str, x: Traced, state: _State, weights: Sequence[Any]) -> _State:
    return [RULES[activation](_mixed(x, state[0], *weights))]


def _arrays(x: Any, hidden: Any, weights: Sequence[Any]) -> tuple[Any, _State, list[Any]]:
    x, *state = promoted(x, *(hidden if isinstance(hidden, list | tuple) else [hidden]))
    arrays = [constant(each) for each in weights if each is not None]
    if arrays[0].dtype != x.dtype:
        raise TypeError(f"a layer of {arrays[0].dtype} is given {x.dtype}")
    return x, state, arrays


def _batch(step: Rule, x: Traced, state: _State, weights: Sequence[Any]) -> _State:
    rows = [step(row, [part[index] for part in state], weights) for index, row in enumerate(x)]
    return [np.stack(parts) for parts in zip(*rows, strict=True)]


def _cell(step: Rule, x: Any, hidden: Any, *weights: Any) -> Any:
    state = _batch(step, *_arrays(x, hidden, weights))
    return tuple(state) if len(state) > 1 else state[0]


def _layers(
    step: Rule,
    x: Any,
    hidden: Any,
    weights: Sequence[Any],
    has_biases: bool,
    layers: int,
    dropout: float,
    train: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Any, ...]:
    count = 4 if has_biases else 2
    if bidirectional or len(weights) != count * layers or (train and dropout):
        raise UnsupportedError(
            "a recurrent layer can be traced only without bidirectional, proj_size or dropout"
        )
    x, state, arrays = _arrays(x, hidden, weights)
    states = [[part[layer] for part in state] for layer in range(layers)]
    outputs = []
    for signal in x.with_slots(x.slots.swapaxes(0, 1)) if batch_first else x:
        for layer in range(layers):
            states[layer] = _batch(step, signal, states[layer], arrays[count * layer : count * (layer + 1)])
            signal = states[layer][0]
        outputs.append(signal)
    return np.stack(outputs, int(batch_first)), *(np.stack(parts) for parts in zip(*states, strict=True))


_STEPS: dict[str, Rule] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_relu": partial(_rnn, "relu"),
    "rnn_tanh": partial(_rnn, "tanh"),
}
for _name, _step in _STEPS.items():
    RULES.update({_name: partial(_layers, _step), f"{_name}_cell": partial(_cell, _step)})
