"""`python -m hornwatch` is the `hornwatch` command."""

from hornwatch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
