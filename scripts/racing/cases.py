"""The models and sizes that are raced."""

from dataclasses import dataclass

CHAINS = ("masses", "van_der_pol", "rocket_car")
TREES = ("tree", "portfolio", "bioreactor")
HESPANHA = ("lasso", "svm", "hougen_watson", "localization", "arx_mpc")


@dataclass(frozen=True)
class Case:
    name: str
    model: str
    sizes: dict[str, int]
    only: tuple[str, ...] | None = None
    """For a huge case, the solvers that run it unless it is asked for by name."""


def _masses(masses: int, steps: int) -> Case:
    return Case(f"masses-{masses}x{steps}", "masses", {"masses": masses, "steps": steps})


def _sized(model: str, keyword: str, *sizes: int) -> list[Case]:
    return [Case(f"{model}-{size}", model, {keyword: size}) for size in sizes]


CASES = {
    case.name: case
    for case in [
        _masses(6, 10),
        _masses(6, 30),
        _masses(30, 30),
        *_sized("van_der_pol", "steps", 100, 5000),
        Case("van_der_pol-50000", "van_der_pol", {"steps": 50000}, ("solve", "compile", "staged")),
        *_sized("rocket_car", "steps", 100, 2000),
        Case("tree-4", "tree", {"branchings": 4, "depth": 12}),
        Case("tree-8", "tree", {"branchings": 8, "depth": 12}),
        Case("tree-11", "tree", {"branchings": 11, "depth": 12}, ("staged",)),
        Case("tree-12", "tree", {"branchings": 12, "depth": 12}, ("staged",)),
        Case("portfolio-5", "portfolio", {"depth": 5, "assets": 3}),
        Case("portfolio-8", "portfolio", {"depth": 8, "assets": 3}, ()),
        Case("bioreactor-7x5", "bioreactor", {"scenarios": 7, "steps": 5}),
        *_sized("pde", "grid", 150),
        *_sized("lasso", "samples", 100, 1000),
        *_sized("svm", "samples", 100, 1000),
        *_sized("hougen_watson", "samples", 100, 1000),
        *_sized("localization", "steps", 100, 1000),
        *_sized("arx_mpc", "steps", 100, 1000),
    ]
}


def contested_cases(*models: str) -> list[Case]:
    """List the cases of these models that the peers run too."""
    return [case for case in CASES.values() if case.model in models and case.only is None]
