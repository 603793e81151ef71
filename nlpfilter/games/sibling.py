"""The method for games behind `solve` and `compile`."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from nlpfilter.caching.shelf import Shelf
from nlpfilter.core.choice import Watcher
from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.games import messages
from nlpfilter.games.algebra import Algebra
from nlpfilter.games.derivatives import key_of
from nlpfilter.games.method import driver
from nlpfilter.games.method.state import Model, make_model
from nlpfilter.games.sensitivity import Sensitivity
from nlpfilter.journal.record import Record
from nlpfilter.linalg.choice import Request
from nlpfilter.linalg.kernel import call_host
from nlpfilter.model.limits import has_empty_range
from nlpfilter.native.routine import Routine
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.sibling import Ending, Observer
from nlpfilter.status import Status
from nlpfilter.task import Task


class GameMethod:
    """A `Sibling`."""

    def __init__(self, source: Any) -> None:
        self._source, self._routines = source, Shelf(4)
        self._tickets = itertools.count()
        self._listeners: dict[int, Callable[[Record], int]] = {}

    @np.errstate(all="ignore")
    def run(self, options: Options, task: Task, desk: Callable[[Record], bool]) -> Ending:
        watcher, latest = Watcher(desk, options.max_wall_time), list[Record]()

        def see(record: Record) -> int:
            latest[:] = [record]
            return watcher.see(record)

        try:
            if options.engine == "core":
                ending = self._in_machine_code(options, task, see)
            else:
                observe = lambda log, _after, _is_new, record: (log, see(record()))
                ending = self._solve(EAGER, options, task, observe, ())[0]
        except KeyboardInterrupt:
            ending = self._interrupted(options, task, latest)
        # The history shares the method's arrays, and the user may write to the result's.
        best = jax.tree.map(lambda leaf: np.array(leaf)[()], ending.best)
        counts = int(ending.iterations), int(ending.evaluations)
        return Ending(Status(int(ending.status)), best, *counts, ending.engine)

    def trace(
        self, options: Options, task: Task, observe: Observer, log: Any
    ) -> tuple[Ending, Any]:
        return self._solve(TRACED, options, task, observe, log)

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        source, derived = self._source, self._source.derived
        algebra = Algebra(engine, derived.matrices, Request.of(options, engine.traced))
        functions = derived.functions(engine, data)
        return make_model(engine, options, functions, algebra, source.limits(engine, data))

    @property
    def obstacle(self) -> str | None:
        return self._source.stack.obstacle

    def key(self, *more: Any) -> Any:
        return key_of(self._source.stack, self._source.roles, self._source.first, *more)

    def sensitivity(self, options: Options) -> Sensitivity:
        return Sensitivity(partial(self.model, TRACED, options))

    def explain(self, result: Result, options: Options) -> str:
        return messages.explain(self._source, result, partial(self.model, EAGER, options), options)

    def _solve(
        self, engine: Engine, options: Options, task: Task, observe: Observer, log: Any
    ) -> tuple[Ending, Any]:
        model = self.model(engine, options, task.data)
        x0, guess, _ = task.refused_if(engine, empty := has_empty_range(model.limits))
        setting = driver.Setting(model, observe, self._source.first)
        status, ledger = driver.find_equilibrium(setting, guess, x0, log)
        status = engine.choose(empty, Status.INFEASIBLE, status)
        name = "compiled" if engine.traced else "eager"
        return Ending(status, ledger.best, ledger.iteration, ledger.evaluations, name), ledger.log

    def _in_machine_code(
        self, options: Options, task: Task, see: Callable[[Record], int]
    ) -> Ending:
        """Games have no core, so this one is compiled. A ticket tells whose records it reports."""

        def tell(ticket: Scalar, record: Record) -> Scalar:
            plain = Record(*(np.asarray(field)[()] for field in record))
            return np.int64(self._listeners[int(ticket)](plain))

        def observe(ticket: Scalar, _: Scalar, __: Flag, record: Callable[[], Record]) -> Any:
            return ticket, call_host(tell, jax.ShapeDtypeStruct((), np.int64), ticket, record())

        solve = lambda task, ticket: self.trace(options, task, observe, ticket)[0][:4]
        build = lambda: Routine(solve, task, np.int64(0), natively=not self.obstacle)
        ticket = next(self._tickets)
        self._listeners[ticket] = see
        try:
            status, best, *counts = self._routines.get(repr(options), build)(task, np.int64(ticket))
        finally:
            del self._listeners[ticket]
        return Ending(status, best, counts[0], counts[1], "compiled")

    def _interrupted(self, options: Options, task: Task, latest: list[Record]) -> Ending:
        model = self.model(EAGER, options, task.data)
        answer = driver.no_answer(model, np.clip(task.x0, *model.limits[:2]))
        count = int(latest[0].iteration) if latest else 0
        for record in latest:
            x, y, z = record.x, record.multipliers, record.bound_multipliers
            f, c, _ = model.functions.values(x, y)
            answer = answer._replace(
                x=x, f=f, c=c, y=y, z=z, mu=record.mu, violation=record.violation
            )
        return Ending(Status.STOPPED, answer, count, count + 1, "eager")
