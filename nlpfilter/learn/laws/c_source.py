"""A law as C99, through the printer that exports solvers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.native import Unsupported
from nlpfilter.native.c.emission import Module
from nlpfilter.native.front.translation import Translation

_HEADER = """\
/* A certified control law. It uses no heap and no mutable global, and a work array of {work} bytes
   on the stack. Link with -lm, and never use -ffast-math. */
#ifndef {NAME}_H_INCLUDED
#define {NAME}_H_INCLUDED

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_N_STATES {states}
#define {NAME}_N_INPUTS {inputs}

/* Writes the input for the state x into u. */
void {name}_input(const double *x, double *u);

/* 1 if the proof holds from x, and otherwise 0. It may take longer than the input does. */
int {name}_covers(const double *x);

#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """\
#include "{name}.h"

#include <math.h>
#include <string.h>

{program}

void {name}_input(const double *x, double *u) {{
  double work[{work} / 8], wants_input = 1;
  run(work, x, &wants_input, u);
}}

int {name}_covers(const double *x) {{
  double work[{work} / 8], wants_input = 0, answer[{NAME}_N_INPUTS];
  run(work, x, &wants_input, answer);
  return answer[0] > 0;
}}
"""


def c_files(
    name: str, input_at: Callable[[Array], Array], covers: Callable[[Array], Array], n: int, m: int
) -> dict[str, str]:
    def either(x: Array, wants_input: Array) -> Array:
        return jax.lax.cond(wants_input > 0, input_at, lambda x: jnp.ones(m) * covers(x), x)

    try:
        with jax.core.eval_context():
            translation = Translation(jax.make_jaxpr(either)(np.zeros(n), np.zeros(())), alone=True)
            module = Module(translation.main, translation.results)
    except Unsupported as cause:
        raise ValueError(f"this law cannot be exported as C, because of {cause}") from None
    fields = {"name": name, "NAME": name.upper(), "work": 8 * (module.bytes // 8 + 1)}
    return {
        f"{name}.h": _HEADER.format(states=n, inputs=m, **fields),
        f"{name}.c": _SOURCE.format(program=module.text, **fields),
    }
