"""`python -m verified_rl` is `verified-rl`."""

from verified_rl.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
