"""The `dndx` command."""

import importlib
import io
import logging
import os
import sys

import click

import dndx
from dndx.cli.output import printable
from dndx.errors import DndxError, UsageError

# The module of each command, imported only when it is asked for.
_COMMANDS = {
    **dict.fromkeys(("demo", "run", "calibrate", "ground-truth", "info"), "truth"),
    **dict.fromkeys(("plan", "ingest"), "ingest"),
    **dict.fromkeys(("benchmark", "compare", "export", "bundle", "score"), "scoring"),
    **dict.fromkeys(("report", "mask"), "views"),
    **dict.fromkeys(("simulate", "validate", "train"), "experiments"),
}
_INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"dndx.cli.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, f"{cmd_name.replace('-', '_')}_command")
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted. The same command goes on from here.", err=True)
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:
            raise
        except (DndxError, OSError) as error:
            logging.getLogger(__name__).debug("failed", exc_info=True)
            click.echo(f"Error: {printable(error)}", err=True)
            ctx.exit(2 if isinstance(error, UsageError) else 1)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        # Looked up now, since a progress bar replaces it.
        print(prefix + printable(self.format(record)), file=sys.stderr, flush=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(dndx.__version__, prog_name="dndx")
@click.pass_context
def main(context: click.Context) -> None:
    """Ground truth from real raw photographs, for judging image denoisers.

    Start with `dndx demo`, or with `dndx run FOLDER STORE` on your own raw files.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or a Greek letter that the locale lacks must not lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("dndx"), _Stderr()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if os.environ.get("DNDX_DEBUG") else logging.INFO)
    context.call_on_close(lambda: logger.removeHandler(handler))
    context.call_on_close(lambda: logger.setLevel(logging.NOTSET))
