"""Searches for proofs and counterexamples."""
