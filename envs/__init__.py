"""Environments as the verifier sees them."""
