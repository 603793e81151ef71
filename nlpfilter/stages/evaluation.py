"""Values and derivatives of a problem in stages, for all its nodes at once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.derivatives.modes import Modes
from nlpfilter.engine import Array, Scalar
from nlpfilter.stages.layout import Parts, Slopes, StageLayout
from nlpfilter.stages.programs import Given, NodeProgram, NodePrograms

_COST, _ROWS, _COUPLING = range(3)


class Batch:
    """One program at a row of nodes."""

    def __init__(
        self,
        node: NodeProgram,
        modes: Modes,
        z: Array,
        own: Sequence[Array],
        shared: Sequence[Array],
    ) -> None:
        self._node, self._z, self._own, self._shared = node, z, own, shared
        self._slopes = jax.jacfwd if modes.forward else jax.jacrev
        self._gradient = jax.grad if modes.reverse else jax.jacfwd

    def values(self) -> list[Array]:
        return self._each(lambda results, z: results(z))

    def gradient(self, result: int) -> Array:
        return self._each(lambda results, z: self._gradient(lambda z: results(z)[result][0])(z))

    def slopes(self, result: int) -> Array:
        if not self._node.sizes[result]:
            return jnp.zeros((len(self._z), 0, self._z.shape[1]))
        return self._each(lambda results, z: self._slopes(lambda z: results(z)[result])(z))

    def curvature(self, weights: dict[int, Array]) -> Array | None:
        """Of the weighted sum of some results. None if they are all linear."""
        curved = {i: weight for i, weight in weights.items() if self._node.degrees[i] > 1}

        def hessian(results: Callable[[Array], list[Array]], z: Array, own: Any) -> Array:
            def total(z: Array) -> Scalar:
                values = results(z)
                return sum((own[i] * values[i]).sum() for i in own)

            return self._slopes(self._gradient(total))(z)

        return self._each(hessian, curved) if curved else None

    def _each(self, function: Callable[..., Any], *more: Any) -> Any:
        def at_node(z: Array, own: Sequence[Array], *more: Any) -> Any:
            return function(lambda z: self._node.program(z, *own, *self._shared), z, *more)

        return jax.vmap(at_node)(self._z, self._own, *more)


class Evaluation:
    """Plain JAX functions of x and of what is `Given`."""

    def __init__(self, layout: StageLayout, programs: NodePrograms, modes: Modes) -> None:
        self._layout, self._programs, self._modes = layout, programs, modes
        own = programs.running.degrees, programs.terminal.degrees
        self.linear_rows = max(*programs.dynamics.degrees, *own[0][1:], *own[1][1:]) <= 1
        self.quadratic_cost = max(own[0][_COST], own[1][_COST]) <= 2

    def values(self, given: Given, x: Array) -> tuple[Scalar, Array]:
        layout, forest, z = self._layout, self._layout.forest, self._layout.by_node(x)
        (reached,) = self._edges(given, z).values()
        links = z[:, layout.inputs :] - jnp.concatenate(
            [given.start[None][: forest.rooted], reached]
        )
        cost, coupling, own = 0.0, 0.0, []
        for _, chances, batch in self._terms(given, z):
            costs, rows, terms = batch.values()
            cost += forest.totals((chances * costs)[:, 0])
            coupling += layout.coupling_times(terms.T, chances.T)
            own.append(rows)
        return cost, layout.join_rows(Parts(links, own[0], own[1], coupling))

    def gradient(self, given: Given, x: Array) -> Array:
        layout = self._layout
        terms = self._terms(given, layout.by_node(x))
        return layout.flat(sum(layout.padded(p * b.gradient(_COST), at) for at, p, b in terms))

    def jacobian(self, given: Given, x: Array) -> Array:
        layout, z = self._layout, self._layout.by_node(x)
        links = layout.padded(-self._edges(given, z).slopes(0), layout.forest.rooted)
        terms = self._terms(given, z)
        coupling = sum(layout.padded(p[:, None] * b.slopes(_COUPLING), at) for at, p, b in terms)
        own = [batch.slopes(_ROWS) for _, _, batch in terms]
        by_x = jax.vmap(layout.flat, 1)(coupling) if layout.coupling_rows else jnp.zeros(0)
        return layout.join_jacobian(
            Slopes._make([links, *own, jnp.ones(layout.row_shapes.links), by_x])
        )

    def cost_hessian(self, given: Given, x: Array) -> Array:
        terms = self._terms(given, self._layout.by_node(x))
        return self._total(
            [(at, batch.curvature({_COST: chances})) for at, chances, batch in terms]
        )

    def rows_hessian(self, given: Given, x: Array, y: Array) -> Array:
        layout, z, rows = self._layout, self._layout.by_node(x), self._layout.split_rows(y)
        edges = self._edges(given, z).curvature({0: -rows.links[layout.forest.rooted :]})
        coupling = layout.coupling_of(rows)
        parts = [(0, None if edges is None else layout.forest.sum_to_parents(edges))]
        for (at, chances, batch), own in zip(self._terms(given, z), rows[1:3], strict=True):
            parts.append((at, batch.curvature({_ROWS: own, _COUPLING: chances * coupling})))
        return self._total(parts)

    def _total(self, parts: list[tuple[int, Array | None]]) -> Array:
        blocks = [self._layout.padded(part, first) for first, part in parts if part is not None]
        if not blocks:
            return self._layout.zero_hessian()
        return self._layout.forms.hessian.store(sum(blocks[1:], blocks[0]))

    def _edges(self, given: Given, z: Array) -> Batch:
        before = self._layout.forest.at_parents(z)
        return Batch(self._programs.dynamics, self._modes, before, given.edges, given.params)

    def _terms(self, given: Given, z: Array) -> list[tuple[int, np.ndarray, Batch]]:
        """The running and the terminal terms: their first node, their probabilities, themselves."""
        forest, programs, terms = self._layout.forest, self._programs, []
        for node, part in (
            (programs.running, slice(0, self._layout.acting)),
            (programs.terminal, slice(forest.inner, None)),
        ):
            own = [leaf[part] for leaf in given.nodes]
            batch = Batch(node, self._modes, z[part], own, given.params)
            terms.append((part.start, forest.probabilities[part, None], batch))
        return terms
