"""`python -m vrjax`."""

from vrjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
