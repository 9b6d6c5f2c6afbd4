"""The `verified-rl` command."""
