"""Write docs/options.md from `Options`: python scripts/options_page.py"""

import inspect
import re
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from nlpfilter import Options

PAGE = Path(__file__).parents[1] / "docs" / "options.md"
OPENING = """\
# Options

Options are keywords of `solve` and `compile`. An `Options` keeps a set of them, which further
keywords amend. Names are Ipopt's where Ipopt has the same option. An unknown name or a value out of
range is an error.

```python
import nlpfilter as nf

careful = nf.Options(tol=1e-10, mu_strategy="monotone")
result = nf.solve(lambda x: (x - 2) ** 2, 0.0, upper=1, options=careful, max_iter=50)
assert result.success
```

Most uses need only the first two groups. [Missing derivatives](callbacks.md) change a few defaults.
`python scripts/options_page.py` writes this page from `nlpfilter/options.py`.
"""


def page() -> str:
    """A table for each comment that heads a group of fields in the source."""
    options = {option.name: option for option in fields(Options)}
    lines = [OPENING.rstrip()]
    entries = re.findall(r"\n\n    # (.+)|\n    (\w+): ", inspect.getsource(Options))
    for heading, name in entries:
        if heading:
            lines += ["", f"## {heading}", "", "| option | default | allowed | meaning |"]
            lines.append("|---|---|---|---|")
        else:
            lines.append(_row(options[name]))
    return "\n".join(lines) + "\n"


def _row(option: Field[Any]) -> str:
    allowed = option.metadata["allowed"]
    if allowed is bool:
        allowed = "`True`, `False`"
    elif isinstance(allowed, tuple):
        allowed = ", ".join(map(_literal, allowed))
    meaning = option.metadata["meaning"].replace("|", r"\|")
    return f"| `{option.name}` | {_literal(option.default)} | {allowed} | {meaning} |"


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return f'`"{value}"`'
    return f"`{value:g}`" if isinstance(value, float) else f"`{value}`"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
