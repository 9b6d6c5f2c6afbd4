"""Verification while a policy trains."""
