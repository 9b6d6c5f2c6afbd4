"""Runs the method that was asked for, and makes a result of what it finds."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from verified_rl import blas
from verified_rl.arrays import Floats
from verified_rl.bounds.rounding import ASSUMPTION
from verified_rl.bounds.warm_up import warm_up
from verified_rl.cluster import connect
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.concrete import evaluate
from verified_rl.logic.spec import parse
from verified_rl.loop.system import System
from verified_rl.result import Cell, Result, Verdict
from verified_rl.search import exact
from verified_rl.search.budget import WORK_PER_SECOND, Budget
from verified_rl.search.cells import CellSearch
from verified_rl.search.crews import Cluster, Crew, Threads
from verified_rl.search.falsify import Falsifier
from verified_rl.search.findings import Finding
from verified_rl.search.lasso import lasso
from verified_rl.search.one_pass import by_affine_forms, by_intervals
from verified_rl.search.options import Options
from verified_rl.search.paper_invariants import paper_invariants
from verified_rl.search.portfolio import Portfolio
from verified_rl.search.problem import Problem

_GLANCE = 10  # steps


def solve(problem: Problem, options: Options) -> Result:
    warm_up()
    began = time.monotonic()
    budget = Budget(options.timeout) if options.budget is None else Budget(work=options.budget)
    system, cells = problem.system, None
    with blas.single_threaded(), np.errstate(all="ignore"):
        _check_not_empty(system)
        if options.method == "auto" and (glance := _proof_at_a_glance(problem, budget)):
            finding = glance
        elif options.method in ("auto", "invariant"):
            with _crew(options, budget) as crew:
                search = _by_portfolio if options.method == "auto" else _by_invariants
                finding, cells = search(problem, options, budget, crew)
        else:
            finding = _by_name(problem, options, budget)
    holds = finding.verdict == Verdict.HOLDS
    cut = (f"the initial set is the part of its ranges where {system.cut}",) if system.cut else ()
    result = Result(
        finding.verdict,
        str(problem.spec),
        finding.method,
        0.0,
        finding.reason,
        tuple(dict.fromkeys((ASSUMPTION, *system.assumptions, *cut, *finding.assumptions))),
        1.0 if holds else cells.tally.share if cells else 0.0,
        None if holds else finding.proven_horizon,
        finding.counterexample,
        finding.invariants,
        {name: (each.low, each.high) for name, each in system.initial.items()},
        initial_choices={name: each.choices for name, each in system.initial.items() if each.choices},
        initial_formula=str(system.cut or ""),
        statistics={**finding.statistics, "work": float(budget.spent)},
    )
    if cells and (cells.is_proven or not holds):
        counts = {"cells": cells.attempts, "cell_steps": cells.steps}
        result = dataclasses.replace(
            result,
            cells=cells.tally.map(cells.open),
            tube=_by_variable(cells.tube, system),
            statistics={**result.statistics, **counts},
        )
    elif holds:
        whole = Cell(result.initial, Verdict.HOLDS)
        result = dataclasses.replace(result, cells=(whole,), tube=_by_variable(finding.tube, system))
    return dataclasses.replace(result, seconds=time.monotonic() - began)


def _proof_at_a_glance(problem: Problem, budget: Budget) -> Finding | None:
    """Over a few steps, intervals are done before the other searches are set up."""
    if problem.spec.horizon is None or problem.spec.horizon > _GLANCE:
        return None
    finding = by_intervals(problem, budget)
    return finding if finding.verdict == Verdict.HOLDS else None


@contextlib.contextmanager
def _crew(options: Options, budget: Budget) -> Iterator[Crew]:
    with connect(options.ray) if options.ray else contextlib.nullcontext() as ray:
        crew = Cluster(ray, budget.deadline) if ray else Threads(options.threads, budget.deadline)
        with contextlib.closing(crew):
            yield crew


def _by_portfolio(
    problem: Problem, options: Options, budget: Budget, crew: Crew
) -> tuple[Finding, CellSearch]:
    portfolio = Portfolio(problem, options, budget, crew)
    return portfolio.run(), portfolio.cells


def _by_invariants(
    problem: Problem, options: Options, budget: Budget, crew: Crew
) -> tuple[Finding, CellSearch]:
    """The paper's invariants, and k-step ones, by turns."""
    cells, work = CellSearch(problem, crew), 0.1 * WORK_PER_SECOND
    has_given_up = False
    while True:
        if not has_given_up:
            portion = budget.portion(work)
            finding = paper_invariants(problem, portion, options.solver)
            if finding.verdict != Verdict.UNKNOWN:
                return finding, cells
            has_given_up = portion.is_mostly_unspent
        cells.run(budget, work, options.progress)
        if cells.is_proven:
            return Finding(Verdict.HOLDS, "invariant", invariants=cells.invariants), cells
        if budget.exhausted or (has_given_up and (cells.stuck or cells.is_over)):
            horizon = max(finding.proven_horizon, cells.proven_horizon)
            return dataclasses.replace(finding, proven_horizon=horizon), cells
        work *= 2


def _by_name(problem: Problem, options: Options, budget: Budget) -> Finding:
    match options.method:
        case "rmilp":
            return exact.decide(problem, budget, "none", options.solver)
        case "bpt+rmilp":
            return exact.decide(problem, budget, "interval", options.solver)
        case "bpmc":
            return exact.deepen(problem, budget, "interval", options.solver)
        case "lasso":
            return lasso(problem, budget, options.solver)
    finding = (by_intervals if options.method == "interval" else by_affine_forms)(problem, budget)
    if finding.verdict == Verdict.UNKNOWN and (
        run := Falsifier(problem, options.seeds).run(budget.portion(1))
    ):
        return Finding(
            Verdict.VIOLATED, "falsifier", counterexample=run, proven_horizon=finding.proven_horizon
        )
    return finding


def _by_variable(tube: Floats | None, system: System) -> dict[str, list[tuple[float, float]]]:
    if tube is None:
        return {}
    steps = tube[: np.count_nonzero((tube[:, 0] <= tube[:, 1]).all(axis=1))]
    names = system.plant.state_names if len(steps) else ()
    return {name: [(low, high) for low, high in steps[:, :, i].tolist()] for i, name in enumerate(names)}


def _check_not_empty(system: System) -> None:
    """Every spec would hold of an empty set."""
    if system.cut is None:
        return
    rng = np.random.default_rng(0)
    points = np.array([each.sample(rng, 256) for each in system.initial.values()]).reshape(-1, 256).T
    if (evaluate(system.start, initial=points)["admitted"] == 1).any():
        return
    impossible = Problem.pose(system, parse("false"))
    cells = CellSearch(impossible, Threads(1, np.inf))
    cells.run(Budget(work=0.2 * WORK_PER_SECOND), np.inf)
    if cells.is_proven or exact.is_empty(impossible, Budget(work=0.2 * WORK_PER_SECOND)):
        ranges = ", ".join(
            f"{name} in [{each.low:g}, {each.high:g}]" for name, each in system.initial.items()
        )
        raise VerifiedRLError(
            f"the initial set is empty: {system.cut} holds nowhere with {ranges:.300}; widen either"
        )
