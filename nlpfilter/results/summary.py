"""A result as a few lines of text, and as tables for a notebook."""

import html
import textwrap
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.jaxpr.lazy import is_loaded, jax, tree_leaves
from nlpfilter.model.trees import Shape, flat, is_traced
from nlpfilter.status import Status

_WIDTH, _INDENT = 100, 14
_NAMES_IN_TEXT, _ROWS_IN_HTML, _ENTRIES, _LEAVES = 5, 10, 8, 6
_TIE = "\N{NO-BREAK SPACE}"
_AT_LIMIT = 1e-6
"""A value this near its limit, relative to the limit's size, is on it: neither inside nor past."""
_NEAR_LIMIT = 1e-3
"""A solution this near is on the limit too, if the multiplier is larger than the distance."""


class _Entry(NamedTuple):
    """A constraint row or a bounded variable."""

    name: str
    value: float
    lower: float
    upper: float
    multiplier: float

    def relation(self) -> str:
        if self.lower == self.upper:
            return f"= {self.lower:.6g}"
        at_upper = abs(self.upper - self.value) < abs(self.value - self.lower)
        return (
            f"<= {self.upper:.6g}" if at_upper or self.lower == -np.inf else f">= {self.lower:.6g}"
        )


class _Group(NamedTuple):
    """Entries in one state: the most notable few, and how many each block has."""

    title: str
    entries: list[_Entry]
    blocks: Counter[str]

    def counts(self) -> str:
        counts = [f"{count:,} in {label}" for label, count in self.blocks.most_common(_LEAVES)]
        return ", ".join(counts) + ", ..." * (len(self.blocks) > _LEAVES)

    def rest(self, shown: int) -> str:
        others = self.blocks.total() - shown
        return f"and {others:,} more (in all, {self.counts()})" if others > 0 else ""


def as_text(result: Any) -> str:
    title, facts, groups = _contents(result)
    for group in groups:
        shown = [
            f"{entry.name} {entry.relation()}"
            + (f" (is {entry.value:.6g})" if group.title == "violated" else "")
            for entry in group.entries[:_NAMES_IN_TEXT]
        ]
        text = ", ".join(each.replace(" ", _TIE) for each in shown) + f" {group.rest(len(shown))}"
        is_routine = group.title == "equalities" and group.rest(len(shown))
        facts.append((group.title, group.counts() if is_routine else text))
    lines = [
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=f"  {label} ".ljust(_INDENT),
            subsequent_indent=" " * _INDENT,
            break_on_hyphens=False,
        ).replace(_TIE, " ")
        for label, text in facts
    ]
    return "\n".join([title, *filter(None, lines)])


def as_html(result: Any) -> str:
    title, facts, groups = _contents(result)
    rows = [f"<tr>{_cell(label, 'th')}{_cell(text)}</tr>" for label, text in facts]
    tables = [f"<p><b>{_escape(title)}</b></p><table>{''.join(rows)}</table>"]
    rows = []
    for group in groups:
        for entry in group.entries:
            numbers = f"{entry.value:.6g}", entry.relation(), f"{entry.multiplier:.6g}"
            rows.append("".join(map(_cell, (group.title, entry.name, *numbers))))
        if rest := group.rest(len(group.entries)):
            rows.append(_cell(group.title) + _cell(rest, span=4))
    if rows:
        heading = "".join(
            _cell(text, "th") for text in ("", "name", "value", "limit", "multiplier")
        )
        tables.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in [heading, *rows])}</table>")
    # The classes keep MathJax 2 and 3 from reading a name between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(tables)}</div>'


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _cell(text: str, tag: str = "td", span: int = 1) -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{wide} style="text-align: left">{_escape(text)}</{tag}>'


def _contents(result: Any) -> tuple[str, list[tuple[str, str]], list[_Group]]:
    name = "Result" if result.problem.name is None else f"Result of {result.problem.name}"
    if is_traced((result.x, result.fun)):
        return f"{name}: being traced by JAX, so it has no values yet", [], []
    if not _holds_numbers(result):
        return f"{name}: a pytree with other leaves", [("x", repr(result.x))], []
    if np.ndim(result.violation):
        return f"{name}: a batch of shape {np.shape(result.violation)}", _batch_facts(result), []
    source, status = result._origin.source, Status(int(result.status))
    count, evaluations = int(result.nit), int(result.nfev)
    facts = [
        ("message", result.message),
        ("objective", objective_text(result, "{:.10g}".format)),
        *([("violation", f"{float(result.violation):.2g}")] if source.rows.size else []),
        ("iterations", f"{count}, with {evaluations} evaluation{'s' * (evaluations != 1)}"),
        *([("replaced", _few(result.replaced))] if result.replaced else []),
        *([("share", str(result.share))] if result.share else []),
        *_variables(source.variables, flat(result.x)),
    ]
    return f"{name}: {status}", facts, _groups(result, source.variables, source.rows, status)


def objective_text(result: Any, show: Callable[[Any], str]) -> str:
    if not isinstance(result.fun, dict):
        return show(np.asarray(result.fun))
    return _few(tuple(f"{name}: {show(np.asarray(cost))}" for name, cost in result.fun.items()))


def _few(names: tuple[str, ...]) -> str:
    others = len(names) - _NAMES_IN_TEXT
    return "; ".join(names[:_NAMES_IN_TEXT]) + f"; and {others:,} more" * (others > 0)


def _holds_numbers(result: Any) -> bool:
    """False after `jax.tree.map` or `eval_shape` has put other things in the leaves."""
    kinds = np.ndarray, np.generic, int, float, *([jax.Array] if is_loaded() else [])
    if not all(isinstance(leaf, kinds) for leaf in (result.violation, *tree_leaves(result.x))):
        return False
    size = result._origin.source.variables.size * np.size(result.violation)
    return flat(result.x).size == size and bool(np.isin(result.status, list(Status)).all())


def _batch_facts(result: Any) -> list[tuple[str, str]]:
    if not np.size(result.violation):
        return []
    counts = Counter(np.ravel(result.status).tolist()).most_common()
    spread = lambda values, form: f"{np.min(values):{form}} to {np.max(values):{form}}"
    return [
        ("status", ", ".join(f"{count:,} {Status(int(code))}" for code, count in counts)),
        ("objective", objective_text(result, lambda values: spread(values, ".6g"))),
        ("violation", spread(np.asarray(result.violation), ".2g")),
        ("iterations", spread(np.asarray(result.nit), "g")),
    ]


def _variables(variables: Shape, x: np.ndarray) -> list[tuple[str, str]]:
    facts: list[tuple[str, str]] = []
    for label, shape, part in zip(
        variables.labels, variables.shapes, variables.slices, strict=True
    ):
        values = x[part]
        if len(facts) == _LEAVES:
            return [*facts, ("...", f"and {len(variables.labels) - _LEAVES:,} more")]
        if values.size > _ENTRIES:
            text = f"shape {shape}, from {values.min():.6g} to {values.max():.6g}"
        else:
            digits: Any = {"float_kind": "{:.6g}".format}
            text = np.array2string(values.reshape(shape), separator=", ", formatter=digits)
        facts.append((label, " ".join(text.split())))
    return facts


def _groups(result: Any, variables: Shape, rows: Shape, status: Status) -> list[_Group]:
    """Sort the rows and then the variables into violated, active, equalities and the rest."""
    limits = result.limits
    values = flat((result.constraint_values, result.x))
    multipliers = flat((result.multipliers, result.bound_multipliers))
    lower, upper = flat((limits.row_lower, limits.lower)), flat((limits.row_upper, limits.upper))
    with np.errstate(invalid="ignore"):
        gap = np.minimum(values - lower, upper - values)
        nearest: Any = np.where(values - lower <= upper - values, lower, upper)
    size = np.where(np.isfinite(nearest), np.maximum(1, abs(nearest)), 1)
    violated = ~(gap >= -_AT_LIMIT * size)
    on_limit = gap <= _AT_LIMIT * size
    if status in (Status.SOLVED, Status.ACCEPTABLE):
        on_limit |= (gap <= _NEAR_LIMIT * size) & (gap < abs(multipliers))

    labels = rows.labels + variables.labels
    sizes = [part.stop - part.start for part in rows.slices + variables.slices]
    blocks = np.repeat(np.arange(len(labels)), sizes)

    def group(title: str, members: np.ndarray, weight: np.ndarray) -> _Group:
        found = np.flatnonzero(members)
        if len(found) > _NAMES_IN_TEXT:
            found = found[np.argsort(-np.nan_to_num(weight[found], nan=np.inf), kind="stable")]
        entries = [
            _Entry(
                rows.name(i) if i < rows.size else variables.name(i - rows.size),
                *(float(column[i]) for column in (values, lower, upper, multipliers)),
            )
            for i in found[:_ROWS_IN_HTML].tolist()
        ]
        counts: Counter[str] = Counter()
        for block, count in zip(*np.unique(blocks[found], return_counts=True), strict=True):
            counts[labels[block]] += int(count)
        return _Group(title, entries, counts)

    groups = [
        group("violated", violated, -gap),
        group("active", ~violated & on_limit & (lower != upper), abs(multipliers)),
        group("equalities", ~violated & (lower == upper), abs(multipliers)),
    ]
    return [each for each in groups if each.entries]
