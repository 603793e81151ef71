"""The source for problems in stages: node-wise derivatives, and the recursion as linear solver."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.jaxpr.program import Program
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.kernel import real
from nlpfilter.model.standard import Curvature, ExactCurvature, Functions, Model
from nlpfilter.model.traced_source import TracedSource
from nlpfilter.model.tracing import Trace
from nlpfilter.native.routine import Bound, Compiled
from nlpfilter.options import Options
from nlpfilter.stages import quasi_newton
from nlpfilter.stages.entries import Entries
from nlpfilter.stages.evaluation import Evaluation
from nlpfilter.stages.layout import LEAST_PROBABILITY, StageLayout
from nlpfilter.stages.naming import with_whole_names
from nlpfilter.stages.on_host import HostLayout, HostSolver
from nlpfilter.stages.patterns import forms_of
from nlpfilter.stages.programs import Given, NodePrograms
from nlpfilter.stages.shift import moves
from nlpfilter.stages.solver import stage_solver
from nlpfilter.stages.statement import Statement


class Fixed(NamedTuple):
    """What stays the same through one solve. A derivative that does not is None."""

    given: Given
    jacobian: Array | None
    cost_hessian: Array | None


class Tools(NamedTuple):
    """The functions of one engine. Those of the model take `Fixed` last."""

    prepare: Callable[..., Fixed]
    values: Callable[..., Any]
    gradients: Callable[..., Any]
    hessian: Callable[..., Any]
    cost_hessian: Callable[..., Any]
    update: Callable[..., Any]
    layout: Any
    solver: Any


class StageSource(TracedSource):
    """A `linear_solver` other than "auto" gets the general model, which ignores the stages."""

    def __init__(self, trace: Trace, statement: Statement, hessian: str, convexify: bool) -> None:
        super().__init__(
            trace if statement.forest.is_whole else with_whole_names(trace, statement), None
        )
        (acting, inputs), (_, states) = self.variables.shapes
        running, terminal, coupling = _block_sizes(statement, self.rows.shapes)
        forest, free_start = statement.forest, statement.initial_state is None
        self.programs = NodePrograms(statement, inputs, states, trace.params, coupling)
        forms = forms_of(self.programs, forest.tree, inputs + states, hessian != "exact")
        self.layout = StageLayout(
            forest, states, inputs, acting, free_start and bool(forest.rooted), running, terminal,
            sum(coupling), self.rows.size, forms,
        )  # fmt: skip
        self._rule = None if hessian == "exact" else hessian
        self._convexify = convexify
        self._moves: dict[int, Any] = {}

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        if options.linear_solver != "auto":
            return super().model(engine, options, data)
        tools = self._traced_tools if engine.traced else self._eager_tools
        fixed = tools.prepare(data)

        x, y, weight = real(self.layout.n), real(self.layout.m), real()

        def bound(tool: Any, *examples: Any) -> Callable[..., Any]:
            if engine.traced:
                return lambda *point: tool(*point, fixed)
            return Bound(tool, examples, fixed)

        hessian = bound(tools.hessian, x, weight, y)
        curvature: Curvature = ExactCurvature(hessian)
        if self._rule:
            curvature = quasi_newton.NodeEstimates(
                tools.layout.zero_hessian, tools.update, bound(tools.cost_hessian, x, weight)
            )
        exact = self._rule is None and options.hessian_approximation == "exact"
        functions = Functions(
            bound(tools.values, x), bound(tools.gradients, x), hessian if exact else None
        )
        limits = self.limits(engine, data)
        if engine.traced:  # Or all that NumPy derives from them would be kept as constants.
            limits = jax.lax.optimization_barrier(limits)
        algebra = tools.layout, tools.solver
        return Model(functions, curvature, limits, self.traits, *algebra, weights=self._weights)

    def may_be_lifted(self, options: Options) -> bool:
        """That gives up the recursion, so it takes a kink that solutions tend to lie on."""
        from nlpfilter.model.lifted import plan_of

        if not super().may_be_lifted(options):
            return False
        plan = plan_of(self, replacing=True)
        return options.linear_solver != "auto" or bool(plan and plan.has_edges)

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        estimated = self._rule and options.linear_solver == "auto"
        return options if estimated else super().tune(options, given)

    def derivatives(self, options: Options) -> str:
        if options.linear_solver != "auto":
            return super().derivatives(options)
        exact = self._rule is None or options.hessian_approximation != "exact"
        return "JAX, node by node" + ("" if exact else f", with {str(self._rule).upper()} updates")

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        if options.linear_solver != "auto":
            return super().patterns(options)
        entries = Entries(self.layout)
        return entries.jacobian[0], entries.hessian[0]

    def key(self, *more: Any) -> Any:
        return super().key(
            self._rule, self._convexify, self.layout.jacobian_shapes, self.layout.forest.key, *more
        )

    def for_sensitivity(self) -> "StageSource":
        """A copy with exact Hessians, whose solver shifts nothing and can fix any variable."""
        exact = copy.copy(self)
        for tools in ("_traced_tools", "_eager_tools"):
            vars(exact).pop(tools, None)
        exact.traits = self.traits._replace(may_have_fixed=True)
        exact._rule, exact._convexify = None, False
        return exact

    def shift(
        self, x: Array, multipliers: Array, bound_multipliers: Array, branch: int = 0
    ) -> tuple[Array, Array, Array]:
        """The flat vectors one stage on, along a branch of the root. The last stage repeats."""
        if branch not in self._moves:
            self._moves[branch] = moves(self.layout, branch)
        variables, rows = self._moves[branch]
        return (
            variables.values(x),
            rows.multipliers(multipliers),
            variables.multipliers(bound_multipliers),
        )

    def _shortened(self, program: Program) -> Program:
        """It is already in arrays over the nodes."""
        return program

    @cached_property
    def _weights(self) -> np.ndarray | None:
        """A limit's multiplier lies between its node's probability and 1; this is their mean.

        With equal weights, the many unlikely nodes hold up the barrier method in a deep tree.
        """
        forest = self.layout.forest
        if forest.tree.is_chain:
            return None
        return self.layout.spread(np.sqrt(np.maximum(forest.probabilities, LEAST_PROBABILITY)))

    def evaluation(self, layout: StageLayout) -> Evaluation:
        return Evaluation(layout, self.programs, self._modes)

    @cached_property
    def _traced_tools(self) -> Tools:
        evaluation = self.evaluation(self.layout)

        def prepare(data: tuple[Array, ...]) -> Fixed:
            given, x = self.programs.given(data), jax.numpy.zeros(self.layout.n)
            return Fixed(
                given,
                evaluation.jacobian(given, x) if evaluation.linear_rows else None,
                evaluation.cost_hessian(given, x) if evaluation.quadratic_cost else None,
            )

        def gradients(x: Array, fixed: Fixed) -> tuple[Array, Array]:
            kept = fixed.jacobian
            jacobian = evaluation.jacobian(fixed.given, x) if kept is None else kept
            return evaluation.gradient(fixed.given, x), jacobian

        def cost_hessian(x: Array, weight: Scalar, fixed: Fixed) -> Array:
            kept = fixed.cost_hessian
            return weight * (evaluation.cost_hessian(fixed.given, x) if kept is None else kept)

        def hessian(x: Array, weight: Scalar, y: Array, fixed: Fixed) -> Array:
            cost = cost_hessian(x, weight, fixed)
            if evaluation.linear_rows:
                return cost
            return cost + evaluation.rows_hessian(fixed.given, x, y)

        return Tools(
            prepare,
            lambda x, fixed: evaluation.values(fixed.given, x),
            gradients,
            hessian,
            cost_hessian,
            partial(quasi_newton.updated, self.layout, str(self._rule)),
            self.layout,
            stage_solver(self.layout, self.traits.may_have_fixed, self._convexify),
        )

    @cached_property
    def _eager_tools(self) -> Tools:
        *functions, layout, solver = self._traced_tools
        key, natively = self.key(), not self.obstacle

        def compiler(name: str, function: Callable[..., Any]) -> Compiled:
            return Compiled(
                function, {}, natively, key and (key, name), not self.layout.forest.is_whole
            )

        compiled: Any = [*map(compiler, Tools._fields, functions)]
        on_host = HostLayout(layout, compiler)
        tools = Tools._make([*compiled, on_host, HostSolver(solver, on_host, compiler)])
        update = lambda *arguments: jax.tree.map(np.asarray, tools.update(*arguments))
        return tools._replace(update=update)


def _block_sizes(
    statement: Statement, shapes: tuple[tuple[int, ...], ...]
) -> list[tuple[int, ...]]:
    """The rows that each running, terminal and coupling block has at one node."""
    counts = len(statement.running.rows), len(statement.terminal.rows)
    own = shapes[1 if statement.initial_state is None else 2 :]
    coupling = [(1,) * statement.forest.rooted + shape for shape in own[sum(counts) :]]
    parts = own[: counts[0]], own[counts[0] : sum(counts)], coupling
    return [tuple(math.prod(shape[1:]) for shape in part) for part in parts]
