"""The models and sizes that are raced, in groups."""

from dataclasses import dataclass

CHAINS = ("masses", "van_der_pol", "rocket_car")
TREES = ("tree", "portfolio", "bioreactor")
HEAVY = ("pde", "scattered_qp", "nnls")


@dataclass(frozen=True)
class Case:
    name: str
    model: str
    sizes: dict[str, int]
    only: tuple[str, ...] | None = None
    """The solvers that run it, if not all, unless it is asked for by name."""


@dataclass(frozen=True)
class Group:
    title: str
    cases: list[Case]


def _case(model: str, only: tuple[str, ...] | None = None, **sizes: int) -> Case:
    return Case(f"{model}-{'x'.join(map(str, sizes.values()))}", model, sizes, only)


def _tree(branchings: int, only: tuple[str, ...] | None = None) -> Case:
    return Case(f"tree-{branchings}", "tree", {"branchings": branchings, "depth": 12}, only)


_PLAIN = ("solve", "ipopt")
_IPOPTS = ("solve", "compile", "ipopt", "cyipopt")

GROUPS = {
    "small": Group(
        "Control models of 10 to 300 variables",
        [
            _case("arx_mpc", _PLAIN, steps=5),
            _case("masses", _PLAIN, masses=2, steps=2),
            _case("rocket_car", _PLAIN, steps=10),
            _case("masses", _PLAIN, masses=3, steps=5),
            _case("van_der_pol", _PLAIN, steps=20),
            _case("bioreactor", scenarios=7, steps=5),
            _case("rocket_car", _PLAIN, steps=50),
            _case("masses", masses=6, steps=10),
            _case("van_der_pol", _PLAIN, steps=70),
            _case("arx_mpc", _PLAIN, steps=150),
        ],
    ),
    "chains": Group(
        "Chains of 100 stages",
        [
            _case("arx_mpc", steps=100),
            _case("van_der_pol", steps=100),
            _case("rocket_car", steps=100),
            _case("masses", masses=2, steps=100),
            _case("masses", masses=6, steps=100),
        ],
    ),
    "large": Group(
        "Other chains, and trees",
        [
            _case("masses", masses=6, steps=30),
            _case("masses", masses=30, steps=30),
            _case("arx_mpc", steps=1000),
            _case("van_der_pol", steps=5000),
            _case("rocket_car", steps=2000),
            _tree(4),
            _tree(8),
            Case("portfolio-5", "portfolio", {"depth": 5, "assets": 3}),
        ],
    ),
    "fits": Group(
        "Estimation and learning",
        [
            *(_case("lasso", samples=samples) for samples in (100, 1000)),
            *(_case("svm", samples=samples) for samples in (100, 1000)),
            *(_case("hougen_watson", samples=samples) for samples in (100, 1000)),
            *(_case("localization", steps=steps) for steps in (100, 1000)),
        ],
    ),
    "fill": Group(
        "Heavy fill",
        [
            _case("pde", (), grid=150),
            _case("pde", _IPOPTS, grid=160),
            Case("pde-20x20x20", "pde", {"grid": 20, "dimensions": 3}, _IPOPTS),
            _case("scattered_qp", _IPOPTS, variables=5000),
            _case("nnls", _IPOPTS, samples=2000, features=1500),
        ],
    ),
    "huge": Group(
        "The largest models",
        [
            _case("van_der_pol", ("solve", "compile", "staged"), steps=50000),
            _tree(11, ("staged",)),
            _tree(12, ("compile", "staged")),
            Case("portfolio-8", "portfolio", {"depth": 8, "assets": 3}, ()),
        ],
    ),
}
CASES = {case.name: case for group in GROUPS.values() for case in group.cases}
