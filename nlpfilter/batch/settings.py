"""What all the solves of one batch share."""

import math
import numbers
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nlpfilter.options import make_options


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `bench` that can change a row."""

    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit: float = 60.0
    setup_limit: float = 600.0
    memory_limit: float = 4.0
    compiled: bool = False
    perturb: float = 0.0
    seed: int = 0
    repeats: int = 0

    def __post_init__(self) -> None:
        for name in ("time_limit", "setup_limit", "memory_limit"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} must be a positive number, not {value!r}")
        if not (isinstance(self.perturb, numbers.Real) and 0 <= self.perturb < math.inf):
            raise ValueError(f"perturb must be zero or a positive number, not {self.perturb!r}")
        for name in ("seed", "repeats"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Integral) and value >= 0):
                raise ValueError(f"{name} must be a whole number from 0, not {value!r}")
        check_options(self.options)

    @property
    def deadline(self) -> float:
        """Seconds until a solve is ended. The margin lets a solver stop by itself, and report."""
        return 1.2 * self.time_limit + 2

    def describe(self) -> dict[str, Any]:
        """The settings as a results file stores and compares them."""
        options = make_options(self.options)
        described = {
            **{f"option {name}": getattr(options, name) for name in sorted(self.options)},
            "time_limit": float(self.time_limit),
            "memory_limit": float(self.memory_limit),
            "compiled": bool(self.compiled),
            "perturb": float(self.perturb),
            "seed": int(self.seed) if self.perturb else 0,
            **({"repeats": int(self.repeats)} if self.repeats else {}),
        }
        return {name: _plain(value) for name, value in described.items()}


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse, before any worker starts, options that every solve would fail on."""
    make_options(options)
    if "max_wall_time" in options:
        raise ValueError("a batch sets max_wall_time itself: give its time limit instead")
    if "options" in options:
        raise TypeError("give a batch its options one by one, not as an Options")
    for name, value in options.items():
        if callable(value) and not _importable(value):
            raise ValueError(
                f"option {name} is a function that the workers cannot import; "
                "define it at the top level of a module"
            )


def _importable(function: Any) -> bool:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return getattr(function, "__module__", None) != "__main__"


def _plain(value: Any) -> Any:
    if callable(value):
        named = hasattr(value, "__qualname__")
        return f"{value.__module__}.{value.__qualname__}" if named else pickle.dumps(value).hex()
    return "inf" if value == math.inf else value
