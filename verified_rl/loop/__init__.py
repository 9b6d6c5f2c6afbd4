"""The closed loop: an environment and its agents joined into one system."""
