"""Opens SB3 checkpoints of any algorithm and age, and runs no code from them."""

from __future__ import annotations

import base64
import inspect
import io
import json
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.normalization import Normalization
from verified_rl.policies import recurrent, unpickling  # noqa: F401  (checkpoints may name `recurrent`)
from verified_rl.policies.checkpoint import Checkpoint
from verified_rl.policies.fit import check_spaces, refuse_images
from verified_rl.wording import one_line

_NEEDED = [
    "policy_class",
    "policy_kwargs",
    "observation_space",
    "action_space",
    "_last_obs",
    "_last_original_obs",
]
_FOR_TRAINING = ("device", "optimizer_class", "optimizer_kwargs", "sde_net_arch")
_CLASSES = {"activation_fn": torch.nn.Module, "features_extractor_class": BaseFeaturesExtractor}
# Weights that no deterministic action depends on. Their names and shapes changed between versions.
_UNUSED = re.compile(r"critic|value_net|_target\.|^vf_|log_std|sde_features_extractor")
_ALGORITHMS = {"maskable": "MaskablePPO", "qrdqn": "QR-DQN", "crossq": "CrossQ"}


def load(
    path: str | os.PathLike[str],
    env: Any = None,
    vecnormalize: str | os.PathLike[str] | Literal[False] | None = None,
) -> Checkpoint:
    """Open a checkpoint of any Stable-Baselines3 or sb3-contrib algorithm, to be given to `verify`.

    :param path: The `.zip` that `model.save` wrote.
    :param env: If given, the policy is checked against its spaces at once.
    :param vecnormalize: The file that `VecNormalize.save` wrote. By default one beside the checkpoint is
        used, with a warning that says so; False uses none.
    """
    if not (vecnormalize is None or vecnormalize is False or isinstance(vecnormalize, str | os.PathLike)):
        raise VerifiedRLError(
            f"vecnormalize is {vecnormalize!r:.60}: give the path of its file, or give `verify` the "
            "VecNormalize itself as the environment"
        )
    file = _existing(path)
    with _reading(file, "a whole SB3 checkpoint", "model.save"), zipfile.ZipFile(file) as archive:
        data = json.loads(archive.read("data"))
        data |= {key: _decoded(data.get(key)) for key in _NEEDED}
        weights = _weights(archive.read("policy.pth"))
        policy = _policy(data, weights)
    if isinstance(getattr(env, "observation_space", None), spaces.Space):
        prefix = "single_" if hasattr(env, "single_observation_space") else ""
        check_spaces(
            policy, getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")
        )
    statistics = (
        _statistics_beside(file) if vecnormalize is None else Path(vecnormalize) if vecnormalize else None
    )
    normalization = _normalization(statistics, policy.observation_space) if statistics else None
    if vecnormalize is None and normalization:
        warnings.warn(f"using the observation statistics in {statistics}", stacklevel=2)
    steps = int(data.get("num_timesteps") or 0)
    return Checkpoint(
        file, _algorithm(policy, data), steps, policy, normalization, statistics, trained_normalized(data)
    )


def trained_normalized(data: Mapping[str, Any]) -> bool:
    """Whether a model's attributes show that it was trained under `VecNormalize`."""
    seen, raw, space = data.get("_last_obs"), data.get("_last_original_obs"), data["observation_space"]
    if "buffer_size" not in data:
        return raw is not None
    # Off-policy algorithms always keep a raw observation, so only one outside the space tells.
    if not (isinstance(space, spaces.Box) and isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    inside = [bool(np.all((space.low <= each) & (each <= space.high))) for each in (raw, seen)]
    return inside == [True, False]


def _existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise VerifiedRLError(f"the checkpoint is a {type(path).__name__}: give the path of a .zip file")
    for candidate in (Path(path), Path(f"{os.fspath(path)}.zip")):
        if os.path.isfile(candidate):
            return candidate
    problem = "is a folder" if os.path.isdir(path) else "does not exist"
    raise VerifiedRLError(f"the checkpoint {path} {problem}: give the .zip file that model.save wrote")


@contextmanager
def _reading(file: Path, kind: str, writer: str) -> Iterator[None]:
    try:
        yield
    except VerifiedRLError as error:
        raise type(error)(f"{file}: {error}") from error
    except OSError as error:
        raise VerifiedRLError(f"{file} cannot be read ({error.strerror or error}): check the path") from error
    except Exception as error:  # a damaged file can fail in any way
        raise VerifiedRLError(
            f"{file} is cut off, or is not {kind} ({one_line(str(error))[:120]}): "
            f"give a file that {writer} wrote"
        ) from error


def _decoded(entry: Any) -> Any:
    if isinstance(entry, dict) and ":serialized:" in entry:
        return unpickling.read(base64.b64decode(entry[":serialized:"]))
    return entry


def _weights(content: bytes) -> dict[str, torch.Tensor]:
    try:
        return dict(torch.load(io.BytesIO(content), map_location="cpu", weights_only=True))
    except Exception as error:  # torch's own message advises switching the protection off
        raise ValueError("its weights are not plain tensors") from error


def _policy(data: Mapping[str, Any], weights: dict[str, torch.Tensor]) -> BasePolicy:
    kind = _known_class(data["policy_class"], BasePolicy, "policy class")
    options = {key: value for key, value in (data["policy_kwargs"] or {}).items() if key not in _FOR_TRAINING}
    for key, value in options.items():
        options[key] = _known_class(value, _CLASSES[key], key) if key in _CLASSES else _plain(value, key)
    refuse_images(data["observation_space"])
    if issubclass(kind, ActorCriticPolicy):
        options |= {"use_sde": bool(data.get("use_sde")), "ortho_init": False}
        weights = _without_shared_layers(options, weights)
    if "lr_schedule" in inspect.signature(kind).parameters or issubclass(kind, ActorCriticPolicy):
        # A real optimizer would import torch's compiler, which takes seconds.
        options |= {"lr_schedule": _no_learning, "optimizer_class": _no_optimizer}
    with torch.random.fork_rng(devices=[]):
        policy = kind(data["observation_space"], data["action_space"], **options)
    own = policy.state_dict(keep_vars=True)
    fitting = {key: each for key, each in weights.items() if key in own and own[key].shape == each.shape}
    filled = {id(own[key]) for key in fitting}  # a shared part has several names
    odd = [key for key in own if id(own[key]) not in filled] + [key for key in weights if key not in fitting]
    odd += [key for key, each in fitting.items() if each.dtype != own[key].dtype]
    if odd := [key for key in odd if not _UNUSED.search(key)]:
        raise UnsupportedError(
            f"the weight {odd[0]} does not fit {kind.__name__}, so the network was changed after it was "
            "built: "
            "rebuild the model yourself and give that to verify"
        )
    policy.load_state_dict(fitting, strict=False)
    return policy.eval()


def _no_learning(progress: float) -> float:
    return 0.0


def _no_optimizer(*args: Any, **kwargs: Any) -> None:
    return None


def _known_class(stored: Any, base: type, role: str) -> Any:
    """Only a class that this program has already imported, and of the kind that belongs here."""
    if isinstance(stored, unpickling.Record) and (stored.module, stored.name) == ("functools", "partial"):
        kind, args, options, _ = unpickling.decoded(stored.state)
        return partial(_known_class(kind, base, role), *_plain(args, role), **_plain(options or {}, role))
    named = isinstance(stored, type) and issubclass(stored, unpickling.Record)
    found = getattr(sys.modules.get(stored.module), "__dict__", {}).get(stored.name) if named else None
    if isinstance(found, type) and issubclass(found, base):
        return found
    what = (
        f"{stored.module}.{stored.name}, which is not an imported {base.__name__}"
        if named
        else "stored as code"
    )
    raise UnsupportedError(
        f"its {role} is {what}, and no code from a checkpoint is run: "
        "if you trust the file, open it with its "
        "algorithm's own load and give verify the model"
    )


def _plain(value: Any, role: str) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each, role) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_plain(each, role) for each in value)
    return (
        _known_class(value, torch.nn.Module, role) if isinstance(value, type | unpickling.Record) else value
    )


def _without_shared_layers(
    options: dict[str, Any], weights: dict[str, torch.Tensor]
) -> dict[str, torch.Tensor]:
    """Before SB3 1.8, `net_arch` listed layers that actor and critic shared, and then a dict of their own."""
    layout = options.get("net_arch")
    shared = [key for key in weights if key.startswith("mlp_extractor.shared_net.")]
    if not isinstance(layout, list) or not (shared or any(isinstance(each, dict) for each in layout)):
        return weights
    widths = [each for each in layout if not isinstance(each, dict)]
    own = layout[-1] if isinstance(layout[-1], dict) else {}
    options["net_arch"] = {role: widths + own.get(role, []) for role in ("pi", "vf")}
    renamed = {}
    for key, weight in weights.items():
        if match := re.fullmatch(r"mlp_extractor\.(shared|policy|value)_net\.(\d+)\.(\w+)", key):
            index = int(match[2]) + (0 if match[1] == "shared" else 2 * len(widths))
            for net in ("policy", "value") if match[1] == "shared" else (match[1],):
                renamed[f"mlp_extractor.{net}_net.{index}.{match[3]}"] = weight
        else:
            renamed[key] = weight
    return renamed


def _algorithm(policy: BasePolicy, data: Mapping[str, Any]) -> str:
    if isinstance(policy, ActorCriticPolicy):
        if hasattr(policy, "lstm_actor"):
            return "RecurrentPPO"
        return "PPO" if "clip_range" in data else "TRPO" if "cg_max_steps" in data else "A2C"
    homes = (each.__module__.split(".") for each in type(policy).__mro__)
    family = next(home[-2] for home in homes if home[0] in ("stable_baselines3", "sb3_contrib"))
    if family == "td3" and data.get("policy_delay") == 1 and not data.get("target_noise_clip"):
        return "DDPG"
    return _ALGORITHMS.get(family, family.upper())


def _statistics_beside(file: Path) -> Path | None:
    """The most specific names come first: ours, `CheckpointCallback`'s, and the RL Zoo's folder."""
    names = [
        f"{file.stem}_vecnormalize.pkl",
        re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", file.stem) + ".pkl"
        if file.stem.endswith("_steps")
        else "",
        f"{file.stem}/vecnormalize.pkl",
        "vecnormalize.pkl",
        "vec_normalize.pkl",
    ]
    return next((file.parent / name for name in names if os.path.isfile(file.parent / name)), None)


def _normalization(file: Path, space: Any) -> Normalization | None:
    with _reading(file, "a VecNormalize file", "VecNormalize.save"):
        stored = unpickling.read(file.read_bytes())
        if stored.name != "VecNormalize":
            raise UnsupportedError(
                f"it holds a {stored.name}, which may scale otherwise: give a plain VecNormalize"
            )
        if stored.norm_obs and isinstance(stored.obs_rms, dict):
            stored.state.setdefault("norm_obs_keys", list(stored.obs_rms))
        normalization = Normalization.of(stored)
        # Frames may be stacked after the statistics are applied.
        if normalization and normalization.shape and np.prod(space.shape or 1) % np.prod(normalization.shape):
            raise VerifiedRLError(
                f"its statistics have the shape {normalization.shape} but the policy observes {space.shape}: "
                "give those saved with this policy"
            )
        return normalization
