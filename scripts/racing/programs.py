"""Turn a twin into the flat program that CasADi's solvers take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlpfilter import problems

from .cases import Case
from .twins import TWINS, Sizes, Symbols, Twin, staged_rocket_car_twin

Arrays = dict[str, np.ndarray]


class Data(NamedTuple):
    """The numbers of a JAX model, with each bound shaped like its variable."""

    start: Arrays
    lower: Arrays
    upper: Arrays
    params: Arrays


class Program(NamedTuple):
    nlp: dict[str, ca.SX]
    """The x, p, f and g of `casadi.nlpsol`."""
    arguments: Arrays
    """The x0, p, lbx, ubx, lbg and ubg of a call to that solver."""


def model_data(case: Case) -> Data:
    problem = problems.load(case.model, **case.sizes)
    start = {name: np.asarray(value) for name, value in problem.x0.items()}

    def spread(bound: Any, default: float) -> Arrays:
        bound = default if bound is None else bound
        parts = bound if isinstance(bound, dict) else dict.fromkeys(start, bound)
        return {name: np.broadcast_to(parts[name], start[name].shape) for name in start}

    params = {name: np.asarray(value) for name, value in problem.params.items()}
    return Data(start, spread(problem.lower, -np.inf), spread(problem.upper, np.inf), params)


def flat_program(case: Case, data: Data) -> Program:
    """Order the variables and rows as JAX flattens them."""
    return _assemble(TWINS[case.model], data, case.sizes)


def staged_program(case: Case, data: Data) -> Program:
    """Order a chain as Fatrop needs: stage by stage, the gap-closing rows first in each."""
    twin = TWINS[case.model]
    if case.model == "rocket_car":
        twin = staged_rocket_car_twin
        start, lower, upper = map(_with_duration_as_state, (data.start, data.lower, data.upper))
        data = Data(start, lower, upper, data.params)
    nlp, arguments = _assemble(twin, data, case.sizes)

    inputs, states = data.start["inputs"], data.start["states"]
    steps, width = len(inputs), states.shape[1]
    input_index = np.arange(inputs.size).reshape(inputs.shape)
    state_index = inputs.size + np.arange(states.size).reshape(states.shape)
    columns = np.append(np.hstack([state_index[:-1], input_index]), state_index[-1])
    initial, gaps, final = np.split(
        np.arange(nlp["g"].numel()), np.cumsum([data.params["initial_state"].size, steps * width])
    )
    rows = np.concatenate([gaps[:width], initial, gaps[width:], final])
    return Program(
        nlp | {"x": nlp["x"][columns.tolist()], "g": nlp["g"][rows.tolist()]},
        arguments
        | {name: arguments[name][columns] for name in ("x0", "lbx", "ubx")}
        | {name: arguments[name][rows] for name in ("lbg", "ubg")},
    )


def _with_duration_as_state(parts: Arrays) -> Arrays:
    durations = np.full(len(parts["states"]), parts["duration"])
    return {"states": np.column_stack([parts["states"], durations]), "inputs": parts["inputs"]}


def _assemble(twin: Callable[[Symbols, Symbols, Sizes], Twin], data: Data, sizes: Sizes) -> Program:
    x, p = _symbols(data.start), _symbols(data.params)
    objective, blocks = twin(x, p, sizes)
    heights = [block.rows.numel() for block in blocks]
    return Program(
        {
            "x": _stacked(list(x.values())),
            "p": _stacked(list(p.values())),
            "f": objective,
            "g": _stacked([block.rows for block in blocks]),
        },
        {
            "x0": _raveled(data.start),
            "p": _raveled(data.params),
            "lbx": _raveled(data.lower),
            "ubx": _raveled(data.upper),
            "lbg": np.repeat([block.lower for block in blocks], heights),
            "ubg": np.repeat([block.upper for block in blocks], heights),
        },
    )


def _symbols(arrays: Arrays) -> Symbols:
    """CasADi has only matrices, so further axes join the second."""
    matrix = lambda array: array.reshape(len(array), -1) if array.ndim > 2 else array
    return {name: ca.SX.sym(name, *matrix(arrays[name]).shape) for name in sorted(arrays)}


def _stacked(matrices: list[ca.SX]) -> ca.SX:
    # CasADi flattens by columns and NumPy by rows.
    return ca.vertcat(ca.SX(0, 1), *[ca.vec(matrix.T) for matrix in matrices])


def _raveled(arrays: Arrays) -> np.ndarray:
    return np.concatenate([arrays[name].ravel() for name in sorted(arrays)], dtype=float)
