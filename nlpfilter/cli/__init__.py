"""The `nlpfilter` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import gc
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from nlpfilter.interfaces.ampl import command_line

__all__ = ["main"]

_COMMANDS = {
    "solve": ("nlpfilter.cli.solve", "Solve one problem."),
    "bench": ("nlpfilter.cli.bench", "Solve a set of problems, and check each result."),
    "report": ("nlpfilter.cli.report", "Summarize a results file of bench."),
    "list": ("nlpfilter.cli.listing", "List the sets, or the problems that a selection holds."),
    "plot": ("nlpfilter.cli.plot", "Draw a solve, a journal or a results file."),
    "export": ("nlpfilter.cli.export", "Write a solver for one problem as C."),
    "cache": ("nlpfilter.cli.cache", "Show, fill or clear the cache of machine code."),
}
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if command_line.is_meant(words, _COMMANDS):
        if argv is None:  # The process is ours. Collecting the modules' objects is a tenth of it.
            gc.freeze()
        return command_line.main(words)
    parser = _parser(words[0] if words else None)
    arguments = parser.parse_args(words)
    if arguments.command is None:
        parser.print_help()
        return _BAD_INPUT
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = importlib.import_module(_COMMANDS[arguments.command][0]).run(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print("nlpfilter: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # As under `| head`. Python would complain again on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if arguments.traceback or (text := _explain(error, words)) is None:
            raise
        print(f"nlpfilter {arguments.command}: {text}", file=sys.stderr)
        return _BAD_INPUT


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlpfilter",
        description="A filter line-search barrier solver for nonlinear programs.",
        epilog="Try `nlpfilter solve HS71` or `nlpfilter bench hs`. "
        "For AMPL and Pyomo, `nlpfilter STUB -AMPL` stands in for `ipopt`.",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:  # The others stay unimported: plot brings in Matplotlib.
            importlib.import_module(module).add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show an error in full")
    return parser


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_others: Any, **_named: Any) -> None:
        command_line.show_version()
        parser.exit()


def _explain(error: Exception, words: Sequence[str]) -> str | None:
    """One line for bad input, after the lines of the user's own file if it went through them."""
    frames = traceback.extract_tb(error.__traceback__)
    files = {os.path.abspath(word.partition(".py:")[0]).removesuffix(".py") for word in words}
    is_own = lambda name: os.path.abspath(name).removesuffix(".py") in files
    own = [frame for frame in frames if is_own(frame.filename)]
    if own or isinstance(error, SyntaxError):
        lines = [*traceback.format_list(own), *traceback.format_exception_only(error)]
        return "error in the problem's file\n" + "".join(lines).rstrip()
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    expected = ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError
    return str(error) if isinstance(error, expected) else None


def _show_warning(message: Warning | str, *_where: Any, **_named: Any) -> None:
    print(f"nlpfilter: warning: {message}", file=sys.stderr)
