"""`python -m hornwatch` is the `hornwatch` command."""

from hornwatch.cli import run

if __name__ == "__main__":
    raise SystemExit(run())
