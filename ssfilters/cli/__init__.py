"""The `ssfilters` command."""

import sys
import warnings
from typing import Any

from ssfilters.cli.commands import app


def _show_warning(message: Warning | str, *place: Any, **options: Any) -> None:
    print(f"ssfilters: {message}", file=sys.stderr)


def main() -> None:
    """Run the command. An error in the input is one line, and a non-zero exit."""
    warnings.showwarning = _show_warning
    try:
        app()
    except (ValueError, OSError, NotImplementedError, MemoryError) as error:
        sys.exit(f"ssfilters: error: {' '.join(str(error).split())}")
