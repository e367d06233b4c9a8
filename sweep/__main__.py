"""`python -m ddesweep` is the `ddesweep` command."""

from ddesweep.cli import main

if __name__ == "__main__":
    main()
