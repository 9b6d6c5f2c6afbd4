"""A parsed spec: its atoms, and a formula over them."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from verified_rl.errors import SpecError
from verified_rl.logic.atoms import DISTANCES, Atom, Signals
from verified_rl.logic.formula import (
    FALSE,
    TRUE,
    And,
    Formula,
    Literal,
    Or,
    Release,
    Until,
    horizon,
    joined,
    negation,
    subformulas,
)
from verified_rl.logic.parser import MAX_HORIZON, place, read
from verified_rl.logic.syntax import Term

_MOST_LISTED = 60


@dataclass(frozen=True)
class Spec:
    """
    >>> spec = parse("G[0,10] abs(x) <= 1 & F[0,5] x > 0")
    >>> print(spec)
    (G[0,10] (abs(x) <= 1)) & (F[0,5] (x > 0))
    >>> spec.horizon, len(spec.atoms)
    (10, 2)
    """

    text: str
    tree: Term = field(compare=False, repr=False)
    formula: Formula = field(compare=False, repr=False)
    atoms: tuple[Atom, ...] = field(compare=False, repr=False)

    def __str__(self) -> str:
        return str(self.tree)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)

    @functools.cached_property
    def horizon(self) -> int | None:
        """The last step that the spec looks at; None if it is unbounded."""
        return horizon(self.formula)

    def negated(self) -> Spec:
        """The opposite spec, with the same atoms in the same order."""
        return Spec(f"!({self.text})", Term("!", (self.tree,)), negation(self.formula), self.atoms)

    def check_names(self, names: Collection[str]) -> None:
        """Raise unless the spec speaks of `names` alone."""
        terms = list(self.tree.walk())
        entities = [name[:-2] for name in names if name.endswith(".x") and f"{name[:-2]}.y" in names]
        placed = {
            id(part)
            for term in terms
            if term.kind == "call" and term.detail in DISTANCES
            for part in term.parts
        }
        for term in terms:
            if id(term) in placed:
                if term.detail not in entities:
                    known = f"use {_listed(entities)}" if entities else "nothing here has both .x and .y"
                    raise SpecError(
                        f"the spec takes a distance to {term.detail!r}, which is unknown; {known}"
                    )
            elif term.kind == "name" and term.detail not in names:
                raise SpecError(_unknown(term.detail, names))
            elif term.kind in names and re.match(r"[XGF]\s*-", self.text[term.position :]):
                where = place(self.text, term.position)
                raise SpecError(
                    f"{term.kind} may be a variable or an operator at {where}; "
                    f"write `{term.kind}` or {term.kind} (...)"
                )

    def admits(self, values: Signals) -> Any:
        """Whether a state formula holds of `values`, which may be traced."""
        if any(isinstance(each, Until | Release) for each in subformulas(self.formula)):
            raise SpecError(f"the initial set {self.text[:80]!r} must be a formula without X, G, F, U or R")
        self.check_names(values)
        return self._holds(self.formula, values)

    def _holds(self, formula: Formula, values: Signals) -> Any:
        if isinstance(formula, Literal):
            atom = self.atoms[formula.atom] if formula.positive else self.atoms[formula.atom].opposite()
            return atom.margin(values) > 0 if atom.strict else atom.margin(values) >= 0
        assert isinstance(formula, And | Or)
        parts = [self._holds(part, values) for part in formula.parts]
        join = np.logical_and if isinstance(formula, And) else np.logical_or
        return functools.reduce(join, parts) if parts else isinstance(formula, And)


def parse(text: str | Spec) -> Spec:
    if isinstance(text, Spec):
        return text
    if not isinstance(text, str):
        raise SpecError(f"a spec is text, such as 'G abs(x) <= 1', not {type(text).__name__}")
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Spec:
    tree = read(text)
    atoms: dict[Atom, int] = {}
    spec = Spec(text, tree, _normal_form(tree, atoms), tuple(atoms))
    if (spec.horizon or 0) > MAX_HORIZON:
        raise SpecError(
            f"the spec looks {spec.horizon:,} steps ahead; the limit on the horizon is {MAX_HORIZON:,}"
        )
    return spec


def _normal_form(term: Term, atoms: dict[Atom, int]) -> Formula:
    if term.kind == "truth":
        return TRUE if term.detail else FALSE
    if term.kind == "name":
        return _literal(Atom(Term("number", detail=0.5), term, strict=False), atoms)
    if term.kind == "compare":
        links = zip(term.parts, term.detail, term.parts[1:], strict=False)
        return joined(And, [_comparison(*link, atoms) for link in links])
    parts = [_normal_form(part, atoms) for part in term.parts]
    window = term.detail or ((1, 1) if term.kind == "X" else (0, None))
    match term.kind:
        case "!":
            return negation(parts[0])
        case "&" | "|":
            return joined(And if term.kind == "&" else Or, parts)
        case "->":
            return joined(Or, [negation(parts[0]), parts[1]])
        case "X" | "F":
            return Until(TRUE, parts[0], *window)
        case "G":
            return Release(FALSE, parts[0], *window)
    return (Until if term.kind == "U" else Release)(parts[0], parts[1], *window)


def _comparison(left: Term, sign: str, right: Term, atoms: dict[Atom, int]) -> Formula:
    if sign in ("==", "!="):
        equal = joined(And, [_comparison(left, each, right, atoms) for each in ("<=", ">=")])
        return equal if sign == "==" else negation(equal)
    below = _literal(Atom(left, right, strict=sign in ("<", ">=")), atoms)
    return below if sign.startswith("<") else negation(below)


def _literal(atom: Atom, atoms: dict[Atom, int]) -> Literal:
    if atom.opposite() in atoms:
        return Literal(atoms[atom.opposite()], positive=False)
    return Literal(atoms.setdefault(atom, len(atoms)))


def _unknown(name: str, names: Collection[str]) -> str:
    owners = dict.fromkeys(each.rpartition(".")[0] for each in names if "." in each)
    owner = name.rpartition(".")[0]
    if owner and owners and owner not in owners:
        return f"the spec names {name!r}, but {owner!r} is unknown; use {_listed(owners)}"
    known = [each for each in names if each.startswith(f"{owner}.")] or names
    return f"the spec names {name!r}, which is unknown; use {_listed(known)}"


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(every[:_MOST_LISTED]) + f" or {len(every) - _MOST_LISTED} more" * (
        len(every) > _MOST_LISTED
    )
