"""The `stepmeter` command.

Its modules import SQLAlchemy, FastAPI and the SDKs inside the commands that need them, to keep `--help` fast.
"""

import io
import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    import typer
    from temporalio.service import RPCError

    from stepmeter import terminal
    from stepmeter.cli.app import app
    from stepmeter.core.errors import StepmeterError

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Calling `app` itself would install Typer's exception hook, which can show local variables.
        status = typer.main.get_command(app).main(arguments, "stepmeter", standalone_mode=False)
    except typer.Abort:
        terminal.note("Stopped. Nothing was changed.")
        return 1
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        # A group that was given no command has shown its help, and has no message.
        if message := error.format_message():
            terminal.error(message + "." * (message[-1] not in ".?") + hint)
        return error.exit_code
    except StepmeterError as error:
        terminal.error(*error.message.split("\n"))
        return 1
    except RPCError as error:
        terminal.error(f"A request to Temporal failed ({error.message}). Run `stepmeter doctor`.")
        return 1
    return status if isinstance(status, int) else 0
