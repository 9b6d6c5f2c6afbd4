"""Regenerates docs/figures.md: `python -m benchmarks.figures --shared PATH [--only NAME ...]`."""

from __future__ import annotations

import argparse
import importlib
import multiprocessing
import os
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from verified_rl.storage import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "figures.md"
SECTIONS = {
    "speed": "Proving against testing",
    "reach": "Reach",
    "scaling": "Horizon, width and workers",
    "zoo": "RL Zoo checkpoints",
    "overt": "OVERT and the double integrator",
    "vcas": "VCAS",
    "finite_systems": "Random finite-state systems",
    "methods": "The paper's methods on a ReLU RNN",
    "paper.cartpole": "The paper's CartPole",
    "paper.pendulum": "The paper's Pendulum",
    "paper.lunar_lander": "The paper's LunarLander",
    "paper.spread": "The paper's Simple Spread",
    "paper.ratio": "Against the paper's method",
    "agents": "Many agents",
    "lunar_lander_residual": "The LunarLander model against Box2D",
    "callback_overhead": "The callback's overhead",
    "guided_training": "Training on counterexamples",
}


def introduction() -> str:
    return (
        "# Figures\n\n"
        f"Measured on {os.cpu_count()} cores of {_processor()}, with Python {platform.python_version()}. "
        "This command writes the page:\n\n"
        "```sh\n.venv/bin/python -m benchmarks.figures --shared PATH\n```\n\n"
        "`PATH` holds `checkpoints/`, `zoo/` and `benchmarks/`, whose third-party weights are not part of "
        'this project. `--only NAME` measures one section anew. The paper is "LTL Verification of Memoryful '
        'Neural Agents" (Hosseini, Lomuscio and Paoletti, AAMAS 2025); its own times are from a 16-core '
        "workstation, with other weights.\n"
    )


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return named[1] if named else platform.machine()


def _measured(name: str, shared: Path) -> str:
    text: str = importlib.import_module(f"benchmarks.{name}").measure(shared)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="NAME")
    arguments = parser.parse_args()
    for name in arguments.only:
        # In a process of its own, so that no benchmark sees another's memory or threads.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as own:
            text = own.submit(_measured, name, arguments.shared).result()
        print(f"## {SECTIONS[name]}\n\n{text}\n", flush=True)
        stored = PAGE.read_text("utf-8").split("\n## ")[1:] if PAGE.exists() else []
        bodies = dict(section.split("\n", 1) for section in stored)
        bodies[SECTIONS[name]] = f"\n`benchmarks/{name.replace('.', '/')}.py`. {text}\n"
        sections = [f"\n## {title}\n{bodies[title]}" for title in SECTIONS.values() if title in bodies]
        write_atomically(PAGE, (introduction() + "".join(sections)).encode())


if __name__ == "__main__":
    main()
