"""The conic method behind `solve` and `compile`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.caching.shelf import digest
from nlpfilter.conic import core, messages
from nlpfilter.conic.convexity import SLACK
from nlpfilter.conic.elimination import EagerElimination, TracedElimination, may_pivot, must_pivot
from nlpfilter.conic.form import Form
from nlpfilter.conic.method import checks, driver, kkt
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.core import supply
from nlpfilter.core.choice import Watcher
from nlpfilter.engine import Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.journal.record import Record
from nlpfilter.method.state import Answer
from nlpfilter.options import Options
from nlpfilter.result import Proofs, Result
from nlpfilter.sibling import Ending, Observer
from nlpfilter.status import Status
from nlpfilter.task import Task


class ConicMethod:
    """A `Sibling`."""

    def __init__(self, form: Form) -> None:
        self._form = form

    @np.errstate(all="ignore")
    def run(self, options: Options, task: Task, desk: Callable[[Record], bool]) -> Ending:
        form, guess, layout = self._form, task.guess, self._form.layout
        watcher, latest = Watcher(desk, options.max_wall_time), list[Record]()
        program = supply.for_engine(core.ConicVariant(may_pivot(options)), options.engine)
        eager = lambda: layout.algebra(EAGER, EagerElimination(layout.kkt, may_pivot(options)))
        data = form.numbers(EAGER, task.data)
        start = form.unknowns(eager(), data, guess) if guess.warm else np.zeros(layout.size)

        def see(record: Record) -> int:
            latest[:] = [record]
            return watcher.see(self._shown(np, record))

        try:
            if program:
                run = self._session(program)
                end = run.minimize(options, form.aligns, data, start, guess.warm, see)
                # An exception spends a link, so only a run that had none is kept.
                layout.spare_runs[:] = [run]
            else:
                observe = lambda log, mu, record: (log, see(record()))
                setting = driver.Setting(
                    eager(), options, observe, form.aligns, must_pivot(options)
                )
                end = driver.minimize(setting, data, start, guess.warm, ())
        except KeyboardInterrupt:
            point = np.append(latest[0].x, latest[0].multipliers) if latest else start
            algebra = eager()
            audit = checks.audit(algebra, data, algebra.products.prepare(data.entries), point)
            end = driver.Ending(
                Status.STOPPED, audit, point * np.nan, np.nan, watcher.iteration, ()
            )
        ending = self._ending(EAGER, options, task, end, "core" if program else "eager")
        count = int(end.iterations)
        return ending._replace(
            status=Status(ending.status), iterations=count, evaluations=count + 1
        )

    def trace(
        self, options: Options, task: Task, observe: Observer, log: Any
    ) -> tuple[Ending, Any]:
        from nlpfilter.engine.traced import TRACED  # It imports JAX.

        form, xp = self._form, TRACED.xp
        algebra, data = self.traced_algebra(options), form.numbers(TRACED, task.data)
        no_filter = np.full((options.filter_size, 2), np.inf)

        def watch(log: Any, mu: Scalar, record: Callable[[], Record]) -> tuple[Any, Scalar]:
            shown = lambda: self._shown(xp, record())._replace(filter=no_filter)
            return observe(log, mu, np.True_, shown)

        # Traced data cannot be refused with an error. A NaN ends the solve at once.
        data = data._replace(
            offset=TRACED.choose(self._is_convex(algebra, data), data.offset, np.nan)
        )
        start = form.unknowns(algebra, data, task.guess)
        setting = driver.Setting(algebra, options, watch, form.aligns, must_pivot(options))
        end = driver.minimize(setting, data, start, task.guess.warm, log)
        return self._ending(TRACED, options, task, end, "compiled"), end.log

    def traced_algebra(self, options: Options) -> Algebra:
        from nlpfilter.engine.traced import TRACED

        layout = self._form.layout
        return layout.algebra(TRACED, TracedElimination(TRACED, layout.kkt, may_pivot(options)))

    @property
    def obstacle(self) -> str | None:
        return self._form.obstacle

    def key(self, *more: Any) -> Any:
        constants = self._form.constants()
        return constants and (self._form.layout.key, digest([*map(np.asarray, constants)]), *more)

    def sensitivity(self, options: Options) -> Any:
        from nlpfilter.conic.sensitivity import Sensitivity

        self._form.require_derivatives()
        return Sensitivity(self._form, self.traced_algebra(options))

    def explain(self, result: Result, options: Options) -> str | None:
        return messages.explain(self._form, result, options)

    def _session(self, program: Any) -> core.Run:
        try:
            if (run := self._form.layout.spare_runs.pop()).program is program:
                return run
        except IndexError:
            pass
        return core.Run(program, self._form.layout)

    def _is_convex(self, algebra: Algebra, data: Data) -> Any:
        """The problem's own P was checked when it was built, and costs nothing here."""
        layout = self._form.layout
        places = np.flatnonzero(np.maximum(*layout.whole[:2]) < layout.n)
        own = self._form.numbers(EAGER, self._form.data).entries[places]
        is_own = (data.entries[places] == own).all()
        return algebra.engine.cond(
            is_own, lambda: np.True_, lambda: kkt.is_convex(algebra, data.entries, SLACK)
        )

    def _shown(self, xp: Any, record: Record) -> Record:
        y, z = self._form.multipliers(xp, record.multipliers)
        return record._replace(multipliers=y, bound_multipliers=z)

    def _ending(
        self, engine: Engine, options: Options, task: Task, end: driver.Ending, name: str
    ) -> Ending:
        form, audit, xp, n = self._form, end.audit, engine.xp, self._form.layout.n
        x, (y, z) = audit.unknowns[:n], form.multipliers(xp, audit.unknowns[n:])
        c = form.row_values(engine, task.data, x, audit.values)
        answer = Answer(x, audit.objective, c, y, z, end.mu, 1.0, audit.violation, None, None)
        status, answer = form.settled(engine, options, task.data, end.status, answer)
        only_if = lambda proved, v: engine.choose(status == proved, 1.0, np.nan) * v
        proofs = Proofs(
            form.infeasibility_proof(
                *form.multipliers(xp, only_if(Status.INFEASIBLE, end.proof[n:]))
            ),
            form.source.variables.unflatten(only_if(Status.UNBOUNDED, end.proof[:n])),
        )
        return Ending(status, answer, end.iterations, end.iterations + 1, name, proofs)
