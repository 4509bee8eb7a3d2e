"""The `ssfilters` command."""

import codecs
import io
import sys
import unicodedata
import warnings

from typer import TyperException

from ssfilters.cli.commands import app

_SIGNS = {"−": "-", "⁻": "-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt", "∞": "inf", "→": "->"}


def _spelt(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or plain or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Write what the output's encoding lacks in ASCII, such as kappa for κ."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def _show_warning(message: Warning | str, *place: object, **options: object) -> None:
    print(f"ssfilters: {message}", file=sys.stderr)


def _is_of_input(error: Exception) -> bool:
    if isinstance(error, ValueError | OSError | NotImplementedError | MemoryError):
        return True
    from statsmodels.tools.sm_exceptions import MissingDataError

    return isinstance(error, MissingDataError)


def main() -> None:
    """Run the command. An error in the input is one line, and a non-zero exit."""
    warnings.showwarning = _show_warning
    # A pipe on Windows has a code page without Greek.
    codecs.register_error("ssfilters.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ssfilters.spell")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], standalone_mode=False) or 0)
    except TyperException as error:
        sys.exit(f"ssfilters: error: {error.format_message()}")
    except Exception as error:
        if not _is_of_input(error):
            raise
        sys.exit(f"ssfilters: error: {' '.join(str(error).split())}")
