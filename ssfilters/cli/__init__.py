"""The `ssfilters` command."""

import sys
import warnings
from typing import Any

from statsmodels.tools.sm_exceptions import MissingDataError
from typer import TyperException

from ssfilters.cli.commands import app


def _show_warning(message: Warning | str, *place: Any, **options: Any) -> None:
    print(f"ssfilters: {message}", file=sys.stderr)


def main() -> None:
    """Run the command. An error in the input is one line, and a non-zero exit."""
    warnings.showwarning = _show_warning
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], standalone_mode=False) or 0)
    except TyperException as error:
        sys.exit(f"ssfilters: error: {error.format_message()}")
    except (ValueError, OSError, NotImplementedError, MemoryError, MissingDataError) as error:
        sys.exit(f"ssfilters: error: {' '.join(str(error).split())}")
