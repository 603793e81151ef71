"""KEY=VALUE, as typed on the command line and after the name of a problem or a solver."""

import contextlib
import re
from typing import Any

# SIF parameters have names such as N/2 and ND+1. A value has no slash, which tells it from a path.
_LAST_ASSIGNMENT = re.compile(r"(.+):([^:=\\]+=[^:=/\\]*)")


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is an int, a float or a bool if it reads as one."""
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise ValueError(f"expected KEY=VALUE, not {text!r}")
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return key, kind(value)
    return key, {"true": True, "false": False}.get(value.lower(), value)


def split_assignments(text: str) -> tuple[str, dict[str, Any]]:
    """Split NAME:KEY=VALUE:KEY=VALUE into the name and the values."""
    pairs = []
    while found := _LAST_ASSIGNMENT.fullmatch(text):
        text = found[1]
        pairs.append(parse_assignment(found[2]))
    return text, dict(reversed(pairs))
