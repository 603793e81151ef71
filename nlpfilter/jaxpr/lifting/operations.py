"""Kinds of operations, by their names in a graph."""

from jax.extend.core import Jaxpr, JaxprEqn, Literal

from nlpfilter.jaxpr.equations import is_inexact, mutates, nested_equations, size_of

LONG = 1000
"""Below this many variables, a dense block costs too little to change the problem for it."""
SUMS = frozenset({"reduce_sum", "dot_general"})

RESHAPING = frozenset({"convert_element_type", "copy", "device_put", "reshape", "squeeze"})
MOVING = RESHAPING | {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "pad"),
    *("pick", "rev", "scatter", "select_n", "slice", "split", "stack", "tile", "transpose"),
    "unstack",
}
"""Each entry of the result is an entry of an operand, as long as the indices are fixed."""
ADDING = frozenset({"add", "add_any", "cumsum", "reduce_sum", "reduce_window_sum", "scatter-add"})
PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
SMOOTH = frozenset({
    *("acos", "asin", "asinh", "atan", "atanh", "cbrt", "cos", "cosh", "erf", "erfc", "exp"),
    *("exp2", "expm1", "integer_pow", "lgamma", "log", "log1p", "logistic", "rsqrt", "sin"),
    *("sinh", "softplus", "sqrt", "square", "tan", "tanh", "div", "pow", "atan2"),
})  # fmt: skip
"""Nonlinear, and entry by entry."""

KINKS = {
    **{"abs": "abs", "max": "maximum", "min": "minimum", "clamp": "clamp", "cond": "cond"},
    **{"reduce_max": "max", "reduce_min": "min", "cummax": "cummax", "cummin": "cummin"},
    **{"select_n": "where", "interp": "interp", "hypot": "hypot", "sqrt": "norm", "pow": "norm"},
    **{name: name for name in ("sort", "top_k", "eigh", "eig", "svd", "argmax", "argmin")},
    **{name: name for name in ("sign", "floor", "ceil", "round", "rem")},
}
"""The operations that may have a kink or a jump, and what users call them."""


def may_need_lifting(jaxpr: Jaxpr) -> bool:
    """A quick look, which spares most smooth models the rest."""
    suspects = KINKS.keys() | (SUMS if size_of(jaxpr.invars[0]) >= LONG else ())
    equations = lambda: nested_equations(jaxpr.eqns)
    if not any(eqn.primitive.name in suspects and _may_bend(eqn) for eqn in equations()):
        return False
    # What is written to a reference does not follow the graph's edges.
    return not any(map(mutates, equations()))


def _may_bend(eqn: JaxprEqn) -> bool:
    """Indexing has its own `where` and `rem`, on integers."""
    if eqn.primitive.name == "pow":
        return not isinstance(eqn.invars[1], Literal) or eqn.invars[1].val == 0.5
    return any(map(is_inexact, eqn.invars))
