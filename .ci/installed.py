"""Check that the installed package is whole, and that both engines solve a problem."""

from importlib.metadata import files
from pathlib import Path

import jax.numpy as jnp

import nlpfilter as nf

root = Path(__file__).parents[1]
homes = {"nlpfilter": root / "nlpfilter", "nlpfilter/problems": root / "problems"}
expected = {"nlpfilter/py.typed"} | {
    f"{package}/{path.relative_to(folder).as_posix()}"
    for package, folder in homes.items()
    for pattern in ("*.py", "*.ll")
    for path in folder.rglob(pattern)
}
installed = {path.as_posix() for path in files("nlpfilter") or ()}
assert expected <= installed, f"pyproject.toml leaves out {sorted(expected - installed)}"
assert not any(path.startswith("problems/") for path in installed)
assert root not in Path(nf.__file__).parents, "the sources hide the installed package"

problem = nf.Problem(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    x0=[1, 5, 5, 1],
    constraints=[nf.geq(jnp.prod, 25), nf.eq(lambda x: x @ x, 40)],
    lower=1,
    upper=5,
)
result = nf.solve(problem)
print(result)
assert result.success and abs(result.fun - 17.0140173) < 1e-6
assert abs(nf.compile(problem)().fun - result.fun) < 1e-6
