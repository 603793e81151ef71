"""What the readers of model files have in common."""

import warnings
from pathlib import Path


def model_name(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def warn_of_integers(count: int, name: str, stacklevel: int) -> None:
    """`stacklevel` is as for a warning by the caller."""
    if count:
        text = f"ignoring the integrality of {count} variable{'s' * (count > 1)} in {name}"
        warnings.warn(text, stacklevel=stacklevel + 1)
