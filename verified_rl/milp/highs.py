"""HiGHS, which needs no licence."""

from __future__ import annotations

import math
import threading
from typing import Any

import highspy
import numpy as np

from verified_rl.milp.program import FEASIBILITY, Program, Solution, Status
from verified_rl.search.budget import Budget

_GRACE = (
    0.3  # seconds past the deadline, after which a solver that has not looked at its clock is left behind
)
_SLOW_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")  # most models have no solution
_Ended = highspy.HighsModelStatus
_STATUSES = {
    _Ended.kOptimal: Status.OPTIMAL,
    _Ended.kObjectiveTarget: Status.OPTIMAL,
    _Ended.kInfeasible: Status.INFEASIBLE,
    _Ended.kUnboundedOrInfeasible: Status.INFEASIBLE,  # every variable has finite bounds
    _Ended.kTimeLimit: Status.STOPPED,
    _Ended.kIterationLimit: Status.STOPPED,
    _Ended.kInterrupt: Status.STOPPED,
}


def solve(program: Program, budget: Budget) -> Solution:
    highs = _loaded(program, budget.seconds_left)
    if highs is None:
        return Solution(Status.TROUBLE)
    # HiGHS asks whether to stop at fixed points of its search, so counting the calls measures work.
    rows, entries = len(program.row_low), program.matrix.nnz
    call_cost = 5 + rows / 5 + entries / 40
    allowed, calls, abandoned = budget.work_left / call_cost, 0, threading.Event()

    def count(event: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > allowed or abandoned.is_set():
            event.interrupt()

    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)

    highs.cbMipInterrupt.subscribe(count)
    # In a thread of its own, HiGHS has its own thread count, and we can keep the deadline and hear Ctrl-C.
    thread = threading.Thread(target=run)
    thread.start()
    try:
        thread.join(min(budget.seconds_left + _GRACE, threading.TIMEOUT_MAX))
    finally:
        abandoned.set()
    budget.spend(15 + (calls or 1 + rows / 100) * call_cost)  # a linear program makes no calls
    return Solution(Status.STOPPED) if thread.is_alive() else _solution(highs, program)


def _loaded(program: Program, seconds: float) -> highspy.Highs | None:
    highs = highspy.Highs()
    options: dict[str, Any] = {
        "output_flag": False,
        "threads": 1,
        "presolve": "off",  # it takes some models whose solutions are few and far between for infeasible
        "time_limit": seconds,
        "primal_feasibility_tolerance": FEASIBILITY,
        "mip_feasibility_tolerance": FEASIBILITY,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": max(program.gap, 10 * FEASIBILITY),
        "objective_target": -program.enough,
    }
    statuses = [highs.setOptionValue(name, value) for name, value in options.items()]
    for heuristic in _SLOW_HEURISTICS:
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)  # an older HiGHS may lack it
    matrix = program.matrix
    statuses.append(
        highs.passModel(
            matrix.shape[1],
            matrix.shape[0],
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            -program.objective,
            program.low,
            program.high,
            program.row_low,
            program.row_high,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.integer.astype(np.int32),
        )
    )
    return None if highspy.HighsStatus.kError in statuses else highs


def _solution(highs: highspy.Highs, program: Program) -> Solution:
    status = _STATUSES.get(highs.getModelStatus(), Status.TROUBLE)
    if status == Status.INFEASIBLE:
        return Solution(status, bound=-math.inf)
    info = highs.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    values = np.array(highs.getSolution().col_value) if found else None
    if status != Status.OPTIMAL or not found:
        return Solution(Status.TROUBLE if status == Status.OPTIMAL else status, values)
    # `mip_dual_bound` reads 0 for a pure LP, and after a failed run.
    return Solution(
        status, values, -(info.mip_dual_bound if program.integer.any() else info.objective_function_value)
    )
