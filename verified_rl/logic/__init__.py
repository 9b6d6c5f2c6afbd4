"""Specs: their grammar, their formulas and what they mean on a path."""
