"""Trained policies, read as graphs."""
