"""The messages at the cuts between a rank's share and the others'.

A sweep takes the waiting path as a leg of its own, and sends at most one message to each rank.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.engine.collective import Reductions, collective
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.jaxpr.internals import call_in_order
from nlpfilter.native import OnHost
from nlpfilter.stages.distributed.team import Team
from nlpfilter.stages.route import Route, route_of
from nlpfilter.stages.share import Share

Peers = dict[int, Any]
"""For each rank, which of the ports lead to it."""


def in_order(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Run NumPy code from a traced computation, at the same point of it on every rank."""
    with_numpy = np.errstate(all="ignore")(
        lambda *given: function(*jax.tree.map(np.asarray, given))
    )
    return call_in_order(OnHost(with_numpy), results, *arguments)


class LinkedShare(Share):
    """The share among the others. All ranks make theirs together."""

    team: Team
    """That of the solve that is running."""
    noise: Callable[[], np.ndarray]

    def __init__(self, share: Share, team: Team) -> None:
        vars(self).update(vars(share), team=team, key=(team.rank, team.size, share.tree.nodes))
        self._to_parents: Peers = {}
        self._to_children: Peers = {}
        incoming = np.zeros((3, 0), np.int64)
        for rank, (waiting, ports) in enumerate(team.everyones_objects((self.waiting, self.ports))):
            if (theirs := np.flatnonzero(np.isin(self.ports[0], waiting))).size:
                self._to_parents[rank] = theirs
            ours = ports[:, np.isin(ports[0], self.waiting)]
            incoming = np.hstack([incoming, np.vstack([ours, np.full(ours.shape[1], rank)])])
        parents, branches, ranks = incoming[:, np.lexsort(incoming[1::-1])]
        self._to_children = {int(rank): np.flatnonzero(ranks == rank) for rank in np.unique(ranks)}
        starts = np.unique(self.runs.below(self.tree.level_starts))
        waiting = self.runs.below(self.waiting)
        self._route = route_of(
            self.sources, self.branches, starts, waiting, self.runs.below(parents), branches
        )
        self.key += (
            self.ports.tolist(),
            incoming.tolist(),
            self.waiting[:1].tolist(),
            len(waiting),
        )
        late = self.sources[waiting[:1]] - self.nodes
        # The rank that the waiting path hangs from is served in the path's own leg.
        self._late = {
            r: ports for r, ports in self._to_parents.items() if np.isin(late, ports).any()
        }
        self._early = {r: ports for r, ports in self._to_parents.items() if r not in self._late}

        def traced(function: Callable[..., Any], shape: tuple[int, ...], array: Array) -> Array:
            return in_order(function, jax.ShapeDtypeStruct(shape, array.dtype), array)

        everyones = lambda own: self.team.everyones(own)
        self._reductions = Reductions(jnp, everyones, traced)
        self.engine = collective(TRACED, self._reductions, lambda: self.noise())
        eager = Reductions(
            np, everyones, lambda function, _, array: function(np.asarray(array))[()]
        )
        self.eager: Engine = collective(EAGER, eager, lambda: self.noise())

    @property
    def route(self) -> Route:
        return self._route

    def at_parents(self, values: Array) -> Array:
        if self._to_children and not self._to_parents:
            self._from_parents(values)
        return super().at_parents(values)

    def _from_parents(self, values: Array) -> Array:
        blank = super()._from_parents(values)
        sent = jnp.asarray(values)[self.route.port_parents]
        return self._pass([(self._to_children, self._to_parents)], 0, sent, blank)

    def sum_to_parents(self, values: Array) -> Array:
        route = self.route
        sums = jax.ops.segment_sum(
            values, route.targets[self.rooted :], route.slots, mode="promise_in_bounds"
        )
        sums = self._to_ports([(self._to_parents, self._to_children)], 0, sums)
        sums = sums.at[route.port_targets].add(sums[route.first_port_in : route.first_block])
        return sums.at[route.block_parents].add(sums[route.first_block :])[: self.inner]

    def totals(self, terms: Array) -> Array:
        return self._reductions.totals(terms)

    def largest(self, sizes: Array) -> Array:
        return self._reductions.largest(sizes)

    def from_root(self, values: Array, size: int) -> Array:
        own = values if self.rooted else jnp.zeros(size)
        return self._reductions.on_host(lambda own: self.team.everyones(own)[0], (size,), own)

    def upward(self, leg: Array, sums: Array) -> Array:
        return self._to_ports([(self._early, self._to_children), (self._late, {})], leg, sums)

    def downward(self, leg: Array, sent: Array) -> Array:
        legs = [({}, self._late), (self._to_children, self._early)]
        ports = self._pass(legs, leg, sent[self.route.port_parents], sent[self.nodes :])
        return jax.lax.dynamic_update_slice_in_dim(sent, ports, self.nodes, 0)

    def _to_ports(self, legs: list[tuple[Peers, Peers]], leg: Any, sums: Array) -> Array:
        first, end = self.route.first_port_in, self.route.first_block
        ports = self._pass(legs, leg, sums[self.nodes : first], sums[first:end])
        return jax.lax.dynamic_update_slice_in_dim(sums, ports, first, 0)

    def _pass(self, legs: list[tuple[Peers, Peers]], leg: Any, sent: Array, ports: Array) -> Array:
        """Send rows to the leg's first peers. Return the ports, with what the second have sent."""

        def exchange(leg: np.ndarray, sent: np.ndarray, ports: np.ndarray) -> np.ndarray:
            (to, senders), ports = legs[leg], ports.copy()
            received = {rank: ports[own] for rank, own in senders.items()}
            self.team.exchange({rank: sent[own] for rank, own in to.items()}, received)
            for rank, own in senders.items():
                ports[own] = received[rank]
            return ports

        if not (sent.size or ports.size):
            return ports
        return in_order(exchange, jax.ShapeDtypeStruct(ports.shape, ports.dtype), leg, sent, ports)
