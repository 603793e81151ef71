"""`read`: a problem from a file, by the ending of its name."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

_READERS = {".mps": "mps", ".qps": "mps", ".cbf": "cbf", ".mat": "matlab"}
_ENDINGS = (".nl", *_READERS)


def read(path: str | os.PathLike[str], *, objective: int | None = None) -> Any:
    """A problem for `solve`, from a CSV folder or a file, which gzip may have packed.

    The name ends in `.nl`, `.mps`, `.qps`, `.cbf` or `.mat`. The last two give a `ConeProblem`.
    `objective` chooses among those of an `.nl` file, counting from 0.
    """
    path = Path(path).expanduser()
    path.stat()  # A missing file is reported as such, whatever its name.
    if _ending(path) == ".nl" and not path.is_dir():
        from nlpfilter.formats.nl import read_model

        return read_model(path, objective).problem()
    if objective is not None:
        raise TypeError(f"only an .nl file has objectives to choose from, and {path} is none")
    if path.is_dir():
        if models := model_files(path):
            raise ValueError(f"{path} holds models, such as {models[0].name}; name one of them")
        from nlpfilter.interfaces.qp import read_folder

        return read_folder(path)
    if not is_model_file(path):
        raise ValueError(f"{path} is of no known kind; its name must end in {', '.join(_ENDINGS)}")
    return import_module(f"nlpfilter.formats.{_READERS[_ending(path)]}").read_problem(path)


def is_model_file(path: Path) -> bool:
    return _ending(path) in _ENDINGS and path.is_file()


def model_files(folder: Path) -> list[Path]:
    """Those that are right in the folder, and not hidden. None for anything but a folder."""
    inside = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in inside if is_model_file(path) and not path.name.startswith(".")]


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
