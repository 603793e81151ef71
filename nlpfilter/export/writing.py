"""`export_c`: from a problem to the texts of the files."""

import json
import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import jax
import numpy as np

from nlpfilter.api import sibling_of
from nlpfilter.conic.sibling import ConicMethod
from nlpfilter.export import folder as folders
from nlpfilter.export.answers import expected_answer
from nlpfilter.export.names import check_name, comment, layout, layout_digest
from nlpfilter.export.program import SETTINGS, Printed, Start, default_params, print_solver
from nlpfilter.linalg.choice import in_units
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.source import source_of
from nlpfilter.native import Unsupported
from nlpfilter.native.c.emission import initializer
from nlpfilter.native.c.numbers import literal
from nlpfilter.native.ir.graph import REAL
from nlpfilter.options import Options
from nlpfilter.result import Origin
from nlpfilter.status import Status
from nlpfilter.task import options_for

_EDITABLE = "example.c", "CMakeLists.txt"
_NOT_IN_C = {
    "max_wall_time": "has no clock; limit the iterations",
    **dict.fromkeys(("verbose", "progress", "history"), "has no output but its answer"),
}
_STARTS = {
    Start.COLD: "From x alone. This is the default.",
    Start.WARM: "From x, with the multipliers of the last solve.",
    Start.SHIFTED: "The same, after moving x and the multipliers one stage on.",
}
_STATUSES = {
    Status.SOLVED: "The only success.",
    Status.ACCEPTABLE: "Solved to a looser tolerance.",
    Status.INFEASIBLE: "No point near x meets the constraints.",
    Status.UNBOUNDED: "The objective improves without limit.",
    Status.MAX_ITER: "The limit came first. x is the best point so far.",
    Status.EVALUATION_ERROR: "NaN or infinity in the start, the params or the model.",
    Status.STALLED: "No step made progress.",
}


def export_c(
    problem: Any, folder: str | os.PathLike[str], *, name: str = "solver", **options: Any
) -> list[Path]:
    """Write a solver for the problem as C99, and return the paths of the files.

    They are `NAME.h`, `NAME.c`, `NAME-selftest.c`, `example.c` and `CMakeLists.txt`. The solver
    takes the problem's `params` at run time. The other keywords are the fields of `Options`.
    """
    check_name(name)
    folder = Path(folder).expanduser()
    templates = {
        f"{name}.h": "solver.h",
        f"{name}.c": "solver.c",
        f"{name}-selftest.c": "selftest.c",
        **{file: file for file in _EDITABLE},
    }
    origin = origin_of(problem, options)
    folders.check_room(folder, templates, _EDITABLE)
    fields = solver_fields(origin, name)
    status, values, allowed = expected_answer(origin)
    fields |= {"status": status, "values": initializer(values), "allowed": literal(allowed, REAL)}
    texts = {file: filled(template, fields) for file, template in templates.items()}
    folders.write(folder, texts, _EDITABLE)
    return [folder / file for file in texts]


def origin_of(problem: Any, given: dict[str, Any]) -> Origin:
    if callable(problem):
        raise TypeError("export_c takes a Problem; build one with Problem(objective, x0, ...)")
    if isinstance(problem, CallbackProblem):
        raise TypeError(
            "export_c needs a problem whose functions JAX can trace, and those of a "
            "CallbackProblem or of a model file are opaque"
        )
    source = source_of(problem)
    options = options_for(source, given, compiled=True)
    sibling = sibling_of(Origin(problem, options), source.data)
    for option, why in _NOT_IN_C.items():
        if getattr(options, option) != getattr(Options, option):
            raise ValueError(f"option {option} cannot be exported, since the C {why}")
    if isinstance(sibling, ConicMethod):
        if options.linear_solver == "pivoting":
            raise ValueError("the conic method has no pivoting in C; leave linear_solver at 'auto'")
        options = replace(options, linear_solver="fixed-order")
    return Origin(problem, options, "c", sibling)


def filled(template: str, fields: dict[str, Any]) -> str:
    text = files(__package__).joinpath("templates", template).read_text("utf-8")
    return text if template == "CMakeLists.txt" else Template(text).substitute(fields)


def solver_fields(origin: Origin, name: str) -> dict[str, Any]:
    """What the templates of the solver and its header need."""
    (module, record), source, options = _printed(origin), origin.source, origin.options
    upper, params = name.upper(), default_params(source)
    kept = len(SETTINGS) + record["end"]
    work = 8 * kept + module.bytes + 8
    if work > options.max_dense_bytes:
        raise ValueError(
            f"the exported solver would need {in_units(work)} of memory, above max_dense_bytes; "
            "try linear_solver='fixed-order', or raise max_dense_bytes"
        )
    starts = {
        s: text for s, text in _STARTS.items() if s < Start.SHIFTED or hasattr(source, "shift")
    }
    proofs = [part for part in ("infeasible", "unbounded") if part in record]
    description = {"format": folders.FORMAT, "layout": layout_digest(source)}
    description |= {"max_iter": options.max_iter, "tol": options.tol}
    description["proves_with_bounds"] = options.method == "conic" and not hasattr(source, "sibling")
    members = lambda texts: ",\n".join(
        f"  {upper}_{member.name} = {member.value} /* {text} */" for member, text in texts.items()
    )
    return {
        "name": name,
        "NAME": upper,
        "title": comment(repr(origin.problem)),
        "variables": source.x0.size,
        "rows": source.rows.size,
        "params": params.size,
        "params_room": max(params.size, 1),
        "variable_layout": layout(f"{upper}_VAR", source.variables),
        "param_layout": layout(f"{upper}_PARAM", source.parameters),
        "row_layout": layout(f"{upper}_ROW", source.rows),
        "work": work,
        "kept": kept,
        "statuses": members(_STATUSES),
        "status_names": "\n".join(f'  case {s.value}: return "{s.name}";' for s in _STATUSES),
        "starts": members(starts),
        "last_start": max(starts).value,
        "max_iter": options.max_iter,
        "tol": options.tol,
        "description": json.dumps(json.dumps(description)),
        "default_x": initializer(source.x0),
        "default_params": initializer(params),
        "program": module.text,
        "certificate": "".join(
            f"status == {upper}_{part.upper()} ? last + {record[part]} : " for part in proofs
        ),
        **{f"at_{part}": at for part, at in record.items()},
    }


def _printed(origin: Origin) -> Printed:
    try:
        with jax.core.eval_context():
            if obstacle := (origin.sibling or origin.working).obstacle:
                raise Unsupported(obstacle)
            with np.errstate(all="ignore"):
                return print_solver(origin)
    except Unsupported as cause:
        raise ValueError(f"this problem cannot be exported as C, because of {cause}") from None
