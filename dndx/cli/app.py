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

# By task: each command's module, which is imported only when it is asked for, and an example.
_TASKS = {
    "Start here": {
        "demo": ("truth", ""),
        "run": ("truth", "shoot shoot.zarr"),
        "report": ("views", "shoot.zarr -o report.html"),
    },
    "Make ground truth step by step": {
        "plan": ("shooting", "--exposure 1/4 --iso 800,6400"),
        "shoot": ("shooting", "shoot --exposure 1/4 --iso 1600,6400 --scene desk"),
        "ingest": ("ingest", "shoot shoot.zarr"),
        "calibrate": ("truth", "shoot.zarr --export cameras"),
        "mask": ("views", "shoot.zarr --scene passer-by"),
        "ground-truth": ("truth", "shoot.zarr --method paper"),
    },
    "Look after a store": {
        "info": ("truth", "shoot.zarr"),
        "verify": ("store", "shoot.zarr"),
        "remove": ("store", "shoot.zarr --scene passer-by --dry-run"),
    },
    "Score and run denoisers": {
        "benchmark": ("scoring", "shoot.zarr --denoiser bm3d --denoiser tnrd"),
        "probe": ("probe", "shoot.zarr --denoiser net.onnx -o net.yaml"),
        "compare": ("scoring", "shoot.zarr bm3d tnrd"),
        "denoise": ("scoring", "shoot.zarr denoised --denoiser bm3d --scene phone"),
        "train": ("scoring", "tnrd clean-images -o mine.npz"),
    },
    "Exchange data, and host a benchmark": {
        "publish": ("publish", "shoot.zarr public --card card.yaml"),
        "export": ("scoring", "shoot.zarr exported --format dnd"),
        "bundle": ("scoring", "exported submission --denoiser bm3d"),
        "score": ("scoring", "shoot.zarr submission"),
        "leaderboard": ("publish", "shoot.zarr -o board.html"),
    },
    "Experiment with known answers": {
        "simulate": ("simulate", "simulated --camera nexus-6p --iso 1600"),
        "validate": ("simulate", "--only table2"),
    },
}
_COMMANDS = {name: entry for commands in _TASKS.values() for name, entry in commands.items()}
_INTERRUPTED = 130


def example(name: str) -> str:
    return f"dndx {name} {_COMMANDS[name][1]}".strip()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"dndx.cli.{_COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, f"{cmd_name.replace('-', '_')}_command")
        command.epilog = f"\b\nExample:\n  {example(cmd_name)}"
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """By task, with whole summaries: click would cut each to one line."""
        width = max(map(len, _COMMANDS)) + 2
        for task, names in _TASKS.items():
            with formatter.section(task):
                indent = " " * (formatter.current_indent + width)
                for name in names:
                    text = getattr(self.get_command(ctx, name), "help", "").split("\n\n")[0]
                    first = f"{'':{formatter.current_indent}}{name:{width}}"
                    summary = click.wrap_text(
                        " ".join(text.split()), formatter.width, first, indent
                    )
                    formatter.write(f"{summary}\n{indent}$ {example(name)}\n")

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
    `dndx COMMAND --help` explains a command.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or a Greek letter that the locale lacks must not lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("dndx"), _Stderr()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if os.environ.get("DNDX_DEBUG") else logging.INFO)
    context.call_on_close(lambda: logger.removeHandler(handler))
    context.call_on_close(lambda: logger.setLevel(logging.NOTSET))
