"""Record what a release offers and what it stores, for later versions to be held to.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/compatibility/recording.py NEW_FOLDER

The tests describe today's package with the same functions, and compare.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import math
import operator
import pickle
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nlpfilter as nf
from nlpfilter import batch, cli, journal, problems
from nlpfilter.interfaces import ipopt

# Each of these offers the names in its __all__.
MODULES = [
    "nlpfilter",
    *(f"nlpfilter.{name}" for name in ("batch", "cli", "compiled", "journal", "plot", "problems")),
    *(f"nlpfilter.interfaces.{name}" for name in ("catalog", "ipopt", "qp", "scipy")),
    *(f"nlpfilter.interfaces.{name}" for name in ("cutest", "derivative_check", "s2mpj")),
]
OTHER_NAMES = [
    "nlpfilter.result:Result",
    "nlpfilter.method.strategies:Centrality",
    *(f"nlpfilter.problems.demos.{name}:simulate" for name in ("closed_loop", "reactor")),
    "nlpfilter.problems.demos.robust_mpc:simulate",
]
RESULT_FIELDS = (
    *("x", "fun", "status", "success", "nit", "nfev", "violation", "mu", "params", "multipliers"),
    *("bound_multipliers", "constraint_values", "message", "derivatives", "history"),
)
COMMANDS = ["solve", "bench", "report", "list", "plot"]


def plain(value):
    """The value as JSON holds it. What is not data gives just its type."""
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, float) and not np.isfinite(value):
        return repr(float(value))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if isinstance(value, Path):
        return value.as_posix()
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return f"<{type(value).__name__}>"


def parameters(function):
    """The name, kind and default, if any, of each parameter that is not private."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # An exception class has no signature.
        return []
    default = lambda each: [] if each.default is each.empty else [plain(each.default)]
    return [[p.name, p.kind.name, *default(p)] for p in found if not p.name.startswith("_")]


def describe(thing):
    if isinstance(thing, enum.EnumType):
        return {"values": {member.name: member.value for member in thing}}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if callable(thing) else {}
    inherited = {name for base in (tuple, Exception) for name in dir(base)}
    names = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - inherited
    public = sorted(name for name in names if name == "__call__" or not name.startswith("_"))
    members = {name: getattr(thing, name, None) for name in public}
    return {
        "parameters": parameters(thing),
        "members": {
            name: describe(each) if inspect.isroutine(each) else {}
            for name, each in members.items()
        },
    }


def flags(command):
    """What the subcommand's parser takes, by each spelling."""
    caught = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with caught as parse_args:
        try:
            cli.main([command])
        except SystemExit:
            (parser, _), _ = parse_args.call_args
    (commands,) = (action for action in parser._actions if isinstance(action.choices, dict))
    return {
        spelling: {
            "count": action.nargs,
            "default": plain(action.default),
            "choices": plain(action.choices),
            "required": action.required,
        }
        for action in commands.choices[command]._actions
        for spelling in action.option_strings or [action.dest]
    }


def interface():
    names = [f"{m}:{name}" for m in MODULES for name in importlib.import_module(m).__all__]
    found = {}
    for full in names + OTHER_NAMES:
        module, name = full.split(":")
        found[full] = describe(getattr(importlib.import_module(module), name))
    return found


def option_values():
    """Each option's default, and all its choices if it has a list of them."""
    values = {}
    for option in dataclasses.fields(nf.Options):
        allowed = option.metadata["allowed"]
        choices = (
            [each for each in allowed if isinstance(each, str)] if type(allowed) is tuple else []
        )
        values[option.name] = plain(list(dict.fromkeys([option.default, *choices])))
    return values


def circle():
    """Variables in a dict, named rows and parameters: all that a result has to remember."""
    return nf.Problem(
        lambda x, p: ((x["point"] - p["goal"]) ** 2).sum() + x["spare"],
        {"point": np.zeros(2), "spare": 1.0},
        constraints=[
            nf.leq(lambda x, p: x["point"] @ x["point"], lambda p: p["radius"] ** 2, name="disc")
        ],
        lower={"spare": 0},
        params={"goal": np.array([3.0, 4.0]), "radius": 1.0},
        name="circle",
    )


def callbacks():
    return nf.CallbackProblem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [0.0, 0.0],
        gradient=lambda x: 2 * (x - [2, 1]),
        constraints=lambda x: [x @ x],
        jacobian=lambda x: [2 * x],
        row_upper=[1.0],
    )


def chain():
    return nf.StageProblem(
        lambda state, push: state + push,
        lambda state, push: state @ state + push @ push,
        {"states": [0.0], "inputs": [0.0]},
        steps=3,
        initial_state=[1.0],
        lower={"inputs": -0.5},
    )


def picklable_problems():
    """Their functions are Python's own, which pickle by name."""
    cap = [nf.leq(operator.pos, 2, name="cap")]
    return {
        "problem": nf.Problem(operator.neg, 0.5, constraints=cap, lower=-5, name="rise"),
        "callback_problem": nf.CallbackProblem(math.fsum, [1.0, 2.0], lower=0.5),
    }


def things_to_pickle():
    compiled = nf.compile(circle(), history=True, max_iter=15)
    with_radius = lambda radius: compiled(params={"goal": jnp.array([3.0, 4.0]), "radius": radius})
    apart = [nf.geq(jnp.sum, 3, name="far"), nf.leq(lambda x: x @ x, 1, name="near")]
    wrong = dataclasses.replace(callbacks(), jacobian=lambda x: [[2 * x[0], x[1]]])
    return {
        "solve": nf.solve(circle(), tol=1e-9),
        "compile": compiled(),
        "vmap": jax.vmap(with_radius)(jnp.array([1.0, 2.0])),
        "callback": nf.solve(callbacks()),
        "staged": nf.solve(chain()),
        "infeasible": nf.solve(jnp.sum, [0.0, 0.0], constraints=apart),
        "not_a_number": nf.solve(lambda x: jnp.log(x[0]) + x[1] ** 2, [-1.0, 1.0]),
        "callback_not_a_number": nf.solve(nf.CallbackProblem(lambda x: np.nan, [1.0])),
        "out_of_iterations": nf.solve(problems.load("HS71"), max_iter=2),
        "minimize": nf.minimize(lambda x: (x[0] - 1) ** 2, [0.0], bounds=[(None, 0.5)]),
        "minimize_ipopt": ipopt.minimize_ipopt(lambda x: (x[0] - 1) ** 2, [0.0]),
        "derivative_report": nf.check_derivatives(wrong),
        "options": nf.Options(tol=1e-6, mu_strategy="monotone"),
        **picklable_problems(),
    }


def contents(thing):
    """All that a user can read from something stored."""
    if isinstance(thing, nf.Result):
        limits = [] if np.ndim(thing.fun) else ["limits"]
        read = {name: contents(getattr(thing, name)) for name in [*RESULT_FIELDS, *limits]}
        return read | {"name": thing.problem.name}
    if isinstance(thing, journal.History):
        return {"status": plain(thing.status), "x": plain(thing.x), "records": plain(list(thing))}
    if isinstance(thing, nf.Problem | nf.CallbackProblem):
        return {"name": thing.name, "x0": plain(thing.x0), "lower": plain(thing.lower)}
    if dataclasses.is_dataclass(thing):
        return {f.name: contents(getattr(thing, f.name)) for f in dataclasses.fields(thing)}
    if isinstance(thing, dict):
        return {key: contents(value) for key, value in thing.items()}
    return [contents(each) for each in thing] if isinstance(thing, list) else plain(thing)


def open_stored(path):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return batch.load_rows(path) if path.suffix == ".jsonl" else journal.load(path)


def store(folder):
    folder.mkdir()
    for name, thing in things_to_pickle().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    nf.solve(circle(), journalist=journal.CsvJournal(folder / "journal"))
    scalars = journal.CsvJournal(folder / "journal_of_scalars", vectors=False)
    nf.solve(problems.load("HS71"), journalist=scalars, max_iter=2)
    batch.bench(
        ["HS35", "HS71"], against="nlpfilter:max_iter=2", out=folder / "batch.jsonl", jobs=1
    )


def write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    folder.mkdir()
    write_json(folder / "interface.json", interface())
    write_json(folder / "options.json", option_values())
    write_json(folder / "commands.json", {command: flags(command) for command in COMMANDS})
    write_json(folder / "problems.json", {c: problems.names(c) for c in problems.collections()})
    store(folder / "stored")
    stored = sorted((folder / "stored").iterdir())
    write_json(folder / "contents.json", {p.name: contents(open_stored(p)) for p in stored})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
