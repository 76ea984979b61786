"""`python -m torchuq`."""

from torchuq.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
