"""LTL straight from its definitions, sharing no code with the package.

A formula is a string (an atom), or a tuple: ("!", p), ("&", p, q), ("|", p, q), ("->", p, q), and
(operator, window, *operands) for X, G, F, U and R. A window is None or (first, last).
"""

import functools
import itertools


def random_formula(rng, atoms, depth, bounded=0.4):
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(atoms)
    kind = rng.choice(["!", "&", "|", "->", "X", "G", "G", "F", "F", "U", "R"])
    parts = [random_formula(rng, atoms, depth - 1, bounded) for _ in range(1 if kind in "!XGF" else 2)]
    if kind not in "XGFUR":
        return kind, *parts
    first = rng.randrange(3)
    window = (first, first + (kind != "X") * rng.randrange(4)) if rng.random() < bounded else None
    return kind, window, *parts


def text(formula):
    if isinstance(formula, str):
        return f"({formula})"
    kind, *parts = formula
    if kind in "XGFUR":
        window = parts.pop(0)
        kind += "" if window is None else f"[{window[0]}]" if kind == "X" else f"[{window[0]},{window[1]}]"
    return f"({kind} {text(parts[0])})" if len(parts) == 1 else f"({text(parts[0])} {kind} {text(parts[1])})"


def holds(formula, steps, loop):
    """On `steps`, dicts of the variables, of which those from `loop` on repeat for ever."""

    @functools.cache
    def at(each, now):
        if now >= len(steps):
            return at(each, loop + (now - loop) % (len(steps) - loop))
        if isinstance(each, str):
            return bool(eval(each, {}, steps[now]))
        kind, *parts = each
        if kind not in "XGFUR":
            a, b = at(parts[0], now), at(parts[-1], now)
            return {"!": not a, "&": a and b, "|": a or b, "->": b or not a}[kind]
        window, p, q = parts[0], parts[1], parts[-1]
        first, last = window or ((1, 1) if kind == "X" else (0, len(steps)))
        times = range(now + first, now + last + 1)
        if kind in "XGF":
            return (all if kind == "G" else any)(at(p, time) for time in times)
        if kind == "U":
            return any(at(q, time) and all(at(p, early) for early in range(now, time)) for time in times)
        return not at(("U", window, ("!", p), ("!", q)), now)

    return at(formula, 0)


def core(formula):
    """The same in "!", "&", ("X", p) and ("U", p, q) alone."""
    if isinstance(formula, str):
        return formula
    kind, *parts = formula
    if kind in ("!", "&"):
        return kind, *map(core, parts)
    if kind in ("|", "->"):
        return core(("!", ("&", ("!", parts[0]) if kind == "|" else parts[0], ("!", parts[1]))))
    window, p, q = parts[0], parts[1], parts[-1]
    if kind in "XF":
        return core(("U", window or ((1, 1) if kind == "X" else None), "True", p))
    if kind in "GR":
        return core(("!", ("U", window, "True" if kind == "G" else ("!", p), ("!", q))))
    if window is None:
        return "U", core(p), core(q)
    first, last = window
    if last == 0:
        return core(q)
    later = "&", core(p), ("X", core(("U", (max(first - 1, 0), last - 1), p, q)))
    return later if first else ("!", ("&", ("!", core(q)), ("!", later)))


def promises(formula):
    """The subformulas of a core formula whose truth at the next step it depends on."""
    if isinstance(formula, str):
        return set()
    own = {formula[1]} if formula[0] == "X" else {formula} if formula[0] == "U" else set()
    return own.union(*map(promises, formula[1:]))


def every_path_satisfies(formula, starts, successors, values):
    """Guess which promises come true at each state, and look for a fair path on which the formula fails."""
    formula = core(formula)
    promised = promises(formula)
    guesses = [frozenset(c) for n in range(len(promised) + 1) for c in itertools.combinations(promised, n)]
    atom = functools.cache(lambda each, state: eval(each, {}, values(state)))

    @functools.cache
    def true(each, node):
        if isinstance(each, str):
            return atom(each, node[0])
        kind, p, q = each[0], each[1], each[-1]
        if kind in "!&":
            return not true(p, node) if kind == "!" else true(p, node) and true(q, node)
        return p in node[1] if kind == "X" else true(q, node) or (true(p, node) and each in node[1])

    nodes = set(itertools.product(successors, guesses))
    before = {
        node: {
            (state, frozenset(each for each in promised if true(each, node)))
            for state in successors
            if node[0] in successors[state]
        }
        for node in nodes
    }

    def reaching(goals, within):
        found, pending = set(), list(goals)
        while pending:
            new = (before[pending.pop()] & within) - found
            found |= new
            pending += new
        return found

    untils = [each for each in promised if each[0] == "U"]
    fair_sets = [nodes] + [{n for n in nodes if true(u[2], n) or not true(u, n)} for u in untils]
    fair, size = nodes, None
    while size != len(fair):
        size = len(fair)
        for each in fair_sets:
            fair = reaching(each & fair, fair)
    return all(true(formula, node) for node in fair if node[0] in starts)
