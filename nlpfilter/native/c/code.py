"""The text of one C function, as it is being written."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

_NAME = re.compile(r"\b[a-z]\d+\b")
_DEEPEST_INDENT = 20


class Code:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._declared: dict[str, int] = {}
        self._depth, self._count = 1, 0

    def fresh(self, letter: str = "v") -> str:
        self._count += 1
        return f"{letter}{self._count}"

    def add(self, statement: str) -> None:
        self._lines.append("  " * min(self._depth, _DEEPEST_INDENT) + statement)

    def value(self, kind: str, expression: str) -> str:
        """A new variable. `kind` ends with a space or a star."""
        name = self.fresh()
        self._declared[name] = len(self._lines)
        self.add(f"{kind}{name} = {expression};")
        return name

    @contextmanager
    def braces(self, head: str) -> Iterator[None]:
        self.add(f"{head} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.add("}")

    def body(self, params: list[str]) -> str:
        """What is never read is marked so, or compilers would warn of it."""
        lines, uses = list(self._lines), Counter(_NAME.findall("\n".join(self._lines)))
        for name, at in self._declared.items():
            lines[at] += f" (void){name};" * (uses[name] == 1)
        unread = [f"  (void){name};" for name in params if not uses[name]]
        return "\n".join(["{", *unread, *lines, "}"])
