"""A private copy of a torch module, and the guards under which its own code is traced."""

from __future__ import annotations

import copy
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gymnasium import spaces
from torch import nn
from torch.overrides import TorchFunctionMode

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.policies import activations, cells, layers  # noqa: F401  (they fill the table of rules)
from verified_rl.policies.purity import purely
from verified_rl.policies.tensor import TracedTensor, dispatch
from verified_rl.wording import one_line

_LIBRARIES = (os.path.dirname(torch.__file__), os.path.dirname(os.path.dirname(__file__)))


class Network:
    """`module` in evaluation mode on the CPU, as it is now: training may go on with the original."""

    def __init__(self, module: nn.Module) -> None:
        if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
            raise UnsupportedError("a TorchScript module cannot be traced: give the module it was made from")
        if any(nn.parameter.is_lazy(each) for each in module.parameters()):
            raise VerifiedRLError("the policy has a lazy layer without weights: call it once first")
        if torch.get_float32_matmul_precision() != "highest":
            raise UnsupportedError(
                "torch is set to multiply in less than float32: "
                "call torch.set_float32_matmul_precision('highest')"
            )
        self.assumptions: list[str] = []
        if any(each.device.type != "cpu" for each in module.parameters()):
            self.assumptions.append("the policy runs as on the CPU: in full float32, with TF32 switched off")
        self.module: Any = _copied(module).eval()

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Within it, the module's code may be called on traced tensors."""
        with purely(self.module):
            try:
                with torch.no_grad(), _Watch(self.assumptions):
                    yield
            except Exception as error:
                if isinstance(error, VerifiedRLError) and not isinstance(error, UnsupportedError):
                    raise
                raise UnsupportedError(f"{_place(error)}: {one_line(str(error))}") from error


def refuse_non_finite(module: nn.Module) -> None:
    for name, weight in (*module.named_parameters(), *module.named_buffers()):
        limit_allowed = not isinstance(weight, nn.Parameter)  # a buffer may hold an open bound
        if (weight.isnan() if limit_allowed else ~weight.isfinite()).any():
            raise VerifiedRLError(
                f"the policy's {name} holds a NaN or an infinity, so training has diverged: "
                "use an earlier checkpoint"
            )


class _Watch(TorchFunctionMode):
    """Sees the calls that torch would not hand to a traced tensor, and notes what the proof will assume."""

    def __init__(self, assumptions: list[str]) -> None:
        super().__init__()
        self._assumptions = assumptions

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in layers.ASSUMPTIONS and layers.ASSUMPTIONS[name] not in self._assumptions:
            self._assumptions.append(layers.ASSUMPTIONS[name])
        if types and TracedTensor in types and torch.is_autocast_enabled("cpu"):
            raise UnsupportedError("autocast cannot be traced; run the policy in float32")
        if name in ("tensor", "as_tensor") and TracedTensor in map(type, args):
            return dispatch(name, *args, **(kwargs or {}))
        return function(*args, **(kwargs or {}))


def _copied(module: nn.Module) -> nn.Module:
    """`deepcopy` alone fails on the tensors that an update leaves behind, and would copy the optimizer."""
    memo: dict[int, Any] = {}

    def prepare(value: Any) -> None:
        if isinstance(value, torch.Tensor):
            clone = value.detach().to("cpu", copy=True)
            memo[id(value)] = nn.Parameter(clone, False) if isinstance(value, nn.Parameter) else clone
        elif isinstance(value, torch.optim.Optimizer | torch.distributions.Distribution):
            memo[id(value)] = None
        elif isinstance(value, spaces.Space):
            memo[id(value)] = value
        elif type(value) in (tuple, list):
            for each in value:
                prepare(each)

    for part in module.modules():
        leftovers = getattr(vars(part).get("action_dist"), "__dict__", {})
        for holder in (part._parameters, part._buffers, vars(part), leftovers):
            for value in holder.values():
                if id(value) not in memo:
                    prepare(value)
    try:
        return copy.deepcopy(module, memo)
    except Exception as error:
        raise UnsupportedError(
            f"{type(module).__name__} cannot be copied ({one_line(str(error))}): "
            "remove what is not part of the network"
        ) from error


def _place(error: Exception) -> str:
    """The innermost layer that was running, and the last line of the user's own code."""
    layer, line = "the policy", ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        owner, file = frame.f_locals.get("self"), frame.f_code.co_filename
        if isinstance(owner, nn.Module):
            layer = type(owner).__name__
        if not file.startswith(_LIBRARIES) and not file.endswith("contextlib.py"):
            line = f" ({os.path.basename(file)}, line {number})"
    return f"in {layer}{line}"
