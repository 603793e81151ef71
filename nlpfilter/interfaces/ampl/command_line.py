"""The program's arguments. Nothing slow is imported before a model is to be solved."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from nlpfilter.interfaces.ipopt import options

_USAGE = """\
usage: nlpfilter [-s] [-e] [-of FILE] STUB [-AMPL] [NAME=VALUE ...]

  -AMPL, -s  write STUB.sol        -=  list the options
  -of FILE   write it to FILE      -v  show the version
  -e         do not echo options   -?  show this"""
_FLAGS = ("-v", "-=", "-?", "-s", "-e", "-of", "--")
_VARIABLES = ("ipopt_options", "nlpfilter_options")
_ALIASES = {"maxit": "max_iter", "outlev": "print_level"}
_ENDING = re.compile(r"\.nl(\.gz)?$", re.IGNORECASE)
_WRITE_FILE = 1


@cache
def version() -> str:
    from importlib import metadata

    try:
        return metadata.version("nlpfilter")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def show_version() -> None:
    # Pyomo reads both streams as one, and takes a program only if they begin with these two words.
    release = ".".join(map(str, options.IPOPT_VERSION))
    print(f"Ipopt {release} interface, provided by", file=sys.stderr, flush=True)
    print(f"nlpfilter {version()}")


def is_meant(words: Sequence[str], commands: Container[str]) -> bool:
    """Whether these are the arguments of `ipopt`, and not those of one of the commands."""
    if "-AMPL" in words or not words or words[0] in commands:
        return "-AMPL" in words
    return words[0] in _FLAGS or bool(_ENDING.search(words[0])) or os.path.isfile(words[0] + ".nl")


def main(
    words: Sequence[str],
    environment: Mapping[str, str] = os.environ,
    write: Callable[[str], Any] | None = None,
) -> int:
    """Return the exit code: 0 if the solver ran, whatever came of it, and 1 for bad input."""
    complain = write or partial(print, file=sys.stderr)
    write = write or partial(print, flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_where: write(f"Warning: {message}")
        try:
            run(words, environment, write)
        except (ValueError, TypeError, OSError, MemoryError) as error:
            about_file = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}" if about_file else error  # type: ignore[union-attr]
            complain(f"nlpfilter: {cause}")
            return 1
    return 0


def run(words: Sequence[str], environment: Mapping[str, str], write: Callable[[str], Any]) -> None:
    rest, flags, output = list(words), set(), None
    while rest and rest[0].startswith("-") and "--" not in flags:
        flags.add(flag := rest.pop(0))
        if flag == "-of" and rest:
            output = Path(rest.pop(0))
        elif flag not in (*_FLAGS, "-AMPL"):
            raise ValueError(f"unknown flag {flag}\n{_USAGE}")
    if "-v" in flags:
        return show_version()
    if "-=" in flags:
        return write("\n".join(sorted([*options.names(), *_ALIASES, "objno", "wantsol"])))
    if "-?" in flags:
        return write(_USAGE)
    if not rest:
        raise ValueError(f"the model's file is missing\n{_USAGE}")
    stub, *assignments = (word for word in rest if word != "-AMPL")
    given = dict(
        pair for name in _VARIABLES for pair in options.read_pairs(environment.get(name, ""))
    )
    given |= _pairs_of(assignments)
    if "-e" not in flags:
        for name, text in given.items():
            write(f"{name}={text}")
    for_ampl = "-AMPL" in words
    wanted, objno = (_whole_number(given, name) for name in ("wantsol", "objno"))
    given.pop("halt_on_ampl_error", None)  # The message always says what could not be evaluated.
    settings = options.Settings()
    for name, text in given.items():
        settings.add_text(_ALIASES.get(name, name), text)

    from nlpfilter.formats.nl import read_model
    from nlpfilter.formats.sol import write_solution
    from nlpfilter.interfaces.ampl.solving import listing, solve_model

    settings, base = settings.with_file(), _ENDING.sub("", stub)
    path = Path(stub if stub != base and os.path.exists(stub) else base + ".nl")
    model = read_model(path, None if objno is None else objno - 1, environment.get("AMPLFUNC", ""))
    solution = solve_model(model, settings, f"nlpfilter {version()}", write)
    if for_ampl or output or "-s" in flags or (wanted or 0) & _WRITE_FILE:
        write_solution(output or Path(base + ".sol"), model.header, solution)
    if not for_ampl and (text := listing(model, solution, wanted or 0)):
        write(text)


def _pairs_of(words: Sequence[str]) -> list[tuple[str, str]]:
    """The shell has split the words, so a value in one of them may hold blanks without quotes."""
    pairs, loose = [], list[str]()
    for word in words:
        name, _, value = word.partition("=")
        if name.replace(".", "_").isidentifier() and value and "=" not in value:
            is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
            pairs.append((name, value[1:-1] if is_quoted else value))
        else:
            loose.append(word)
    return options.read_pairs(" ".join(loose)) + pairs


def _whole_number(given: dict[str, str], name: str) -> int | None:
    text = given.pop(name, None)
    if text is not None and not text.isdecimal():
        raise TypeError(f"option {name} must be a whole number, but is {text!r}")
    return None if text is None else int(text)
