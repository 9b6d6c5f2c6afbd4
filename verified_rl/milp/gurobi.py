"""Gurobi, which is faster where its licence admits the model."""

from __future__ import annotations

import math
import os
import threading
from functools import lru_cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy import sparse

from verified_rl.errors import VerifiedRLError
from verified_rl.milp.program import FEASIBILITY, Program, Solution, Status
from verified_rl.search.budget import WORK_PER_SECOND, Budget

_UNIT = 3 * WORK_PER_SECOND  # of Gurobi's own deterministic work
_STATUSES = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.USER_OBJ_LIMIT: Status.OPTIMAL,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.INF_OR_UNBD: Status.INFEASIBLE,  # every variable has finite bounds
    GRB.TIME_LIMIT: Status.STOPPED,
    GRB.WORK_LIMIT: Status.STOPPED,
}


class LicenceError(VerifiedRLError):
    """Gurobi has no licence, or none for a model of this size."""


def environment() -> gurobipy.Env:
    """Gurobi's environments must not be shared among threads, nor survive a fork."""
    return _environment_of(os.getpid(), threading.get_ident())


@lru_cache(maxsize=64)
def _environment_of(process: int, thread: int) -> gurobipy.Env:
    try:
        env = gurobipy.Env(empty=True)
        env.setParam("OutputFlag", 0)  # before the start, which would print the licence
        return env.start()
    except gurobipy.GurobiError as error:
        cause = " ".join(str(error).split())
        raise LicenceError(f'Gurobi does not start ({cause}): use HiGHS, with solver="highs"') from None


def solve(program: Program, budget: Budget) -> Solution:
    with gurobipy.Model(env=environment()) as model:
        variables = _load(model, program)
        settings = {
            "Threads": 1,
            "Presolve": 0,  # as with HiGHS, it can take a model with few solutions for infeasible
            "TimeLimit": budget.seconds_left,
            "WorkLimit": budget.work_left / _UNIT,
            "FeasibilityTol": FEASIBILITY,
            "IntFeasTol": FEASIBILITY,
            "MIPGap": 0.0,
            "MIPGapAbs": max(program.gap, 10 * FEASIBILITY),
            "BestObjStop": program.enough,
        }
        for name, value in settings.items():
            model.setParam(name, value)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                return Solution(Status.TROUBLE)
            raise LicenceError(
                f"the model, of {model.NumVars} variables and {model.NumConstrs} constraints, is over the "
                'size that Gurobi\'s licence admits: use HiGHS, with solver="highs"'
            ) from None
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt  # Gurobi takes Ctrl-C for itself
        budget.spend(model.Work * _UNIT + 55 + program.matrix.nnz / 100)
        status = _STATUSES.get(model.Status, Status.TROUBLE)
        if status == Status.INFEASIBLE:
            return Solution(status, bound=-math.inf)
        values = np.array(variables.X[: len(program.low)]) if model.SolCount else None
        if status != Status.OPTIMAL or values is None:
            return Solution(Status.TROUBLE if status == Status.OPTIMAL else status, values)
        return Solution(status, values, model.ObjBound if model.IsMIP else model.ObjVal)


def _load(model: gurobipy.Model, program: Program) -> Any:
    """Gurobi has no two-sided rows, so each becomes an equation with a bounded slack."""
    low, high = program.row_low, program.row_high
    ranged = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    count = len(ranged)
    slacks = sparse.csr_array((np.ones(count), (ranged, np.arange(count))), shape=(len(low), count))
    variables = model.addMVar(
        len(program.low) + count,
        lb=np.r_[program.low, np.zeros(count)],
        ub=np.r_[program.high, high[ranged] - low[ranged]],
        obj=np.r_[program.objective, np.zeros(count)],
        vtype=np.where(np.r_[program.integer, np.zeros(count, dtype=bool)], GRB.INTEGER, GRB.CONTINUOUS),
    )
    senses = np.where(np.isinf(low), GRB.LESS_EQUAL, np.where(np.isinf(high), GRB.GREATER_EQUAL, GRB.EQUAL))
    matrix = sparse.csr_matrix(sparse.hstack([program.matrix, slacks]))
    if len(low) > 0:
        model.addMConstr(matrix, variables, senses, np.where(np.isinf(high), low, high))
    model.ModelSense = GRB.MAXIMIZE
    return variables
