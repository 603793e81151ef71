"""A law that has its proof, and the error for one that has none."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.export import folder as folders
from nlpfilter.export.names import check_name
from nlpfilter.learn.laws import storage
from nlpfilter.learn.laws.arguments import read_states
from nlpfilter.learn.laws.bases import Basis, read_basis, snapshot
from nlpfilter.learn.laws.c_source import c_files
from nlpfilter.learn.laws.certificate import MOST_CELLS, Cells, Verdict, prove
from nlpfilter.learn.laws.claims import Claims
from nlpfilter.learn.laws.mpc import LinearMPC
from nlpfilter.model.matrices import check_finite
from nlpfilter.model.trees import real_array


class NotCertified(ValueError):
    """A law could not be proven safe. `plot.law_cells` draws this error.

    Attributes:
        cells: The cells that stay open, with their `centres` and `corners`.
        proven: The cells where the claims hold.
        states: States at which a claim fails, if any were found.
    """

    def __init__(self, claims: Claims, verdict: Verdict) -> None:
        super().__init__(f"the law is not certified: {verdict.reason}")
        self.mpc, self.region = claims.mpc, claims.region
        self.reason, self.proven, self.cells, self.states = verdict
        self._given = claims, verdict

    def __reduce__(self) -> tuple[Any, ...]:
        return NotCertified, self._given


class Law:
    """u = Kx in the terminal set, and `basis(x) @ weights` elsewhere, clipped if it saturates.

    From every state that it `covers`, the closed loop keeps all limits and goes to the origin. A
    `Law` proves that when it is made, so there is none without its proof. It is a JAX function of a
    state, or of many along the first axes.
    """

    def __init__(
        self, claims: Claims, basis: Basis, weights: Any, max_cells: int = MOST_CELLS
    ) -> None:
        n, m = claims.mpc.B.shape
        terms = snapshot(basis, n, basis.kind)
        shape, weights = (
            (jax.eval_shape(terms, np.zeros(n)).size, m),
            real_array(weights, "weights"),
        )
        if weights.shape != shape and (m > 1 or weights.shape != shape[:1]):
            raise ValueError(f"weights must have the shape {shape}, but have {weights.shape}")
        check_finite(weights.ravel(), "weights")
        weights = weights.reshape(shape)
        for array in weights, basis.numbers, claims.region, claims.planes:
            array.flags.writeable = False
        self._formula = snapshot(
            lambda x: jnp.clip(terms(x) @ weights, *claims.clips), n, basis.kind
        )
        verdict = prove(claims, self._formula, max_cells)
        if verdict.reason is not None:
            raise NotCertified(claims, verdict)
        self._claims, self._basis, self._terms, self._weights = claims, basis, terms, weights
        self._cells, self._max_cells = verdict.proven, max_cells

    @property
    def mpc(self) -> LinearMPC:
        return self._claims.mpc

    @property
    def weights(self) -> np.ndarray:
        """A row for each term, and a column for each input."""
        return self._weights

    @property
    def region(self) -> np.ndarray:
        """The law covers the x with `region @ x <= 1`, and the terminal set."""
        return self._claims.region

    @property
    def cells(self) -> Cells:
        """Those of the proof, with their `centres` and `corners`."""
        return self._cells

    def __call__(self, x: Any) -> Array:
        """The input. Outside what the law covers, it comes with no promise."""
        return self._inputs(read_states(x, len(self.mpc.A)))

    def covers(self, x: Any) -> Array:
        """Whether the proof holds from this state."""
        x = jnp.asarray(read_states(x, len(self.mpc.A)))
        return _holds(self.region, x) | _holds(self.mpc.terminal_set, x)

    def basis(self, x: Any) -> Array:
        """The terms that the weights multiply."""
        return jnp.vectorize(self._terms, signature="(n)->(k)")(read_states(x, len(self.mpc.A)))

    def _input(self, x: Array) -> Array:
        return jnp.where(_holds(self.mpc.terminal_set, x), self.mpc.K @ x, self._formula(x))

    @cached_property
    def _inputs(self) -> Any:
        return jax.jit(jnp.vectorize(self._input, signature="(n)->(m)"))

    def with_weights(self, weights: Any) -> "Law":
        """The law with other weights, such as rounded ones. It may raise `NotCertified`."""
        return Law(self._claims, self._basis, weights, self._max_cells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, for `load_law`."""
        saved = storage.Saved(self._claims, self._basis, self.weights, self._max_cells)
        storage.write(Path(path).expanduser(), saved, self.basis)

    def export_c(self, folder: str | os.PathLike[str], *, name: str = "law") -> list[Path]:
        """Write `NAME.h` and `NAME.c`, in C99, and return their paths."""
        check_name(name)
        texts = c_files(name, self._input, self.covers, *self.mpc.B.shape)
        folders.write(place := Path(folder).expanduser(), texts, ())
        return [place / file for file in texts]

    def __repr__(self) -> str:
        return (
            f"<Law with {len(self.weights)} terms, certified on {len(self.cells.middles):,} cells>"
        )


def load_law(path: str | os.PathLike[str], *, basis: Any = None, kernel: Any = None) -> Law:
    """Read what `Law.save` wrote, and prove it again, which may raise `NotCertified`.

    A file holds no code, so give the `basis` or `kernel` again if the law was fitted with one.
    """
    (claims, own, weights, max_cells), probes = storage.read(Path(path).expanduser())
    given = read_basis(basis, kernel, len(claims.mpc.A))
    if (given.kind if given else "hinges") != own.kind:
        wanted = "no basis or kernel" if probes is None else f"the function again, as {own.kind}="
        raise TypeError(f"the law in {path} has terms of the kind {own.kind!r}; give {wanted}")
    if given and probes:
        own, (states, values) = replace(own, function=given.function), probes
        fits = own.kind == "kernel" or np.isin(own.numbers, given.numbers).all()
        found = np.nan_to_num(jax.vmap(own)(states)) if fits else np.zeros(0)
        if found.shape != values.shape or (abs(found - values) > 1e-9 * (1 + abs(values))).any():
            raise ValueError(f"the law in {path} was fitted with another {own.kind}")
    return Law(claims, own, weights, max_cells)


def _holds(rows: np.ndarray, x: Array) -> Array:
    return (x @ rows.T <= 1).all(-1)
