"""The checkout's source files, under the names that they have once installed."""

from pathlib import Path

ROOT = Path(__file__).parent.parent
FOLDERS = {"verified_rl": "verified_rl", "envs": "verified_rl/envs", "callbacks": "verified_rl/callbacks"}


def installed_paths():
    return sorted(
        f"{target}/{path.relative_to(ROOT / folder).as_posix()}"
        for folder, target in FOLDERS.items()
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    )


def module_names():
    modules = [path.removesuffix(".py") for path in installed_paths() if path.endswith(".py")]
    return [module.removesuffix("/__init__").replace("/", ".") for module in modules]
