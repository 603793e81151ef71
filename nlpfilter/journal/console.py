"""Journalists that write for people: the iteration table, the log and the progress line."""

import logging
import math
from collections.abc import Callable
from typing import Any

from nlpfilter.jaxpr.lazy import tree_leaves
from nlpfilter.journal.history import Header
from nlpfilter.journal.record import Move, Phase, Record

LOGGER = logging.getLogger("nlpfilter")

_HEADING = "iter     objective    inf_pr   inf_du  lg(mu)   ||d||  lg(rg) alpha_du alpha_pr  ls"
_PHASES = {Phase.MAIN: " ", Phase.INEQUALITY: "i", Phase.EQUALITY: "r", Phase.LEAST_SQUARES: "q"}
_MOVES = {
    Move.START: " ",
    Move.OBJECTIVE: "f",
    Move.FILTER: "h",
    Move.WATCHDOG: "w",
    Move.SOFT: "s",
    Move.TINY: "t",
    Move.NEWTON: "n",
    Move.COMPOSITE: "c",
}
_ROWS_UNDER_A_HEADING = 20


def _decades(value: float) -> str:
    return f"{math.log10(value):5.1f}" if value > 0 else "   - "


def table_row(record: Record) -> str:
    move = _MOVES[record.move].upper() if record.corrections else _MOVES[record.move]
    return (
        f"{record.iteration:4d}{_PHASES[record.phase]} {record.objective:14.7e} "
        f"{record.violation:8.2e} {record.dual_error:8.2e} {_decades(record.mu)}  "
        f"{record.step_norm:8.2e} {_decades(record.hessian_regularization)}  "
        f"{record.dual_step:8.2e} {record.primal_step:8.2e}{move} {record.trials:2d}"
    )


def _opening(header: Header) -> str:
    name = "" if header.name is None else f"{header.name}: "
    n, m = header.variables.size, header.rows.size
    return f"{name}{n} variable{'s' * (n != 1)}, {m} constraint row{'s' * (m != 1)}"


def _closing(result: Any) -> str:
    count = int(result.nit)
    return f"{result.status} after {count} iteration{'s' * (count != 1)}. {result.message}"


class Table:
    """The table of iterations, in Ipopt's columns. `write` gets each line; it prints by default."""

    def __init__(self, write: Callable[[str], Any] | None = None) -> None:
        self._write = write or (lambda line: print(line, flush=True))
        self._rows = 0

    def start(self, header: Header) -> None:
        self._rows = 0
        self._write(_opening(header))

    def __call__(self, record: Record) -> None:
        if self._rows % _ROWS_UNDER_A_HEADING == 0:
            self._write(_HEADING)
        self._rows += 1
        self._write(table_row(record))

    def finish(self, result: Any) -> None:
        self._write(_closing(result))


class Log:
    """The start and the end at level INFO, and each iteration at DEBUG with its `record`."""

    def start(self, header: Header) -> None:
        LOGGER.info("%s", _opening(header))
        LOGGER.debug(_HEADING)

    def __call__(self, record: Record) -> None:
        if LOGGER.isEnabledFor(logging.DEBUG):
            LOGGER.debug("%s", table_row(record), extra={"record": record})

    def finish(self, result: Any) -> None:
        LOGGER.info("%s", _closing(result))


class Progress:
    """One line on standard error that is redrawn in place."""

    def start(self, header: Header) -> None:
        from tqdm import tqdm

        layout = "{desc}: iteration {n} [{elapsed}]{postfix}"
        self._bar = tqdm(desc=header.name or "nlpfilter", bar_format=layout, miniters=1)

    def __call__(self, record: Record) -> None:
        phase = "" if record.phase == Phase.MAIN else ", restoring"
        self._bar.set_postfix_str(
            f"objective {record.objective:.6g}, violation {record.violation:.1e}, "
            f"error {record.error:.1e}{phase}",
            refresh=False,
        )
        self._bar.update(record.iteration - self._bar.n)

    def finish(self, result: Any) -> None:
        costs = ", ".join(f"{cost:.6g}" for cost in tree_leaves(result.fun))
        self._bar.set_postfix_str(f"objective {costs}, {result.status}", refresh=False)

    def close(self) -> None:
        self._bar.close()


def replay(result: Any) -> None:
    """Print the table of a solve that has already ended."""
    table = Table()
    table.start(result.history.header)
    for record in result.history:
        table(record)
    table.finish(result)
