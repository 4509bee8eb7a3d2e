"""Runs the command as `python -m ssfilters`."""

from ssfilters.cli import main

if __name__ == "__main__":
    main()
