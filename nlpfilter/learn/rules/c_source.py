"""Rules as C99."""

from collections.abc import Sequence

from nlpfilter.export.names import comment, macros
from nlpfilter.learn.rules.decision import Decision
from nlpfilter.learn.rules.stumps import Stumps
from nlpfilter.learn.rules.svm import Svm
from nlpfilter.native.c.emission import initializer
from nlpfilter.native.c.numbers import literal
from nlpfilter.native.ir.graph import REAL

_HEADER = """\
#ifndef {NAME}_H
#define {NAME}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_FEATURES {features}
#define {NAME}_DECISIONS {decisions}

/* The place of each feature. */
{feature_places}

/* The place of each decision. */
{decision_places}

/* Sets each entry of on to 1 or 0, and of votes, which may be NULL, to the sum behind it.
   Returns 0. If a feature that is read is NaN or infinite, it writes nothing and returns
   1 + that feature's place. */
int {name}_decide(const double *features, int *on, double *votes);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
#include "{name}.h"

#include <math.h>

{functions}
int {name}_decide(const double *features, int *on, double *votes) {{
  double sums[{NAME}_DECISIONS];
{body}
  for (int i = 0; i < {NAME}_DECISIONS; i++) {{
    on[i] = sums[i] > 0;
    if (votes) votes[i] = sums[i];
  }}
  return 0;
}}
"""

_SVM = """\
  static const int used[{width}] = {{
    {used}
  }};
  static const double centre[{width}] = {centre};
  static const double spread[{width}] = {spread};
  static const double weights[{count}] = {weights};
  static const double vectors[{entries}] = {vectors};
  double scaled[{width}], vote = 0;
  for (int k = 0; k < {width}; k++) scaled[k] = (x[used[k]] - centre[k]) / spread[k];
  for (long i = 0; i < {count}; i++) {{
    double distance = 0;
    for (int k = 0; k < {width}; k++) {{
      double gap = scaled[k] - vectors[i * {width} + k];
      distance += gap * gap;
    }}
    vote += weights[i] * exp(-{gamma} * distance);
  }}
  return vote + {bias};"""


def c_files(name: str, features: Sequence[str], fitted: Sequence[Decision]) -> dict[str, str]:
    upper, decisions = name.upper(), [decision.name for decision in fitted]
    inputs, outputs = macros(f"{upper}_FEATURE", features), macros(f"{upper}_DECISION", decisions)
    used = {feature for decision in fitted for feature in decision.rule.used}
    header = _HEADER.format(
        name=name,
        NAME=upper,
        features=len(features),
        decisions=len(decisions),
        feature_places="\n".join(
            _place(inputs, features, i) + " /* not read */" * (i not in used)
            for i in range(len(features))
        ),
        decision_places="\n".join(_place(outputs, decisions, i) for i in range(len(decisions))),
    )
    body = [
        f"  if (!isfinite(features[{inputs[i]}])) return 1 + {inputs[i]};" for i in sorted(used)
    ]
    functions = []
    for i, (decision, rule, _, _) in enumerate(fitted):
        text = _stumps(rule, inputs) if isinstance(rule, Stumps) else _svm(rule, inputs)
        head = f"/* {comment(decision)} */\nstatic double vote{i}(const double *x)"
        functions.append(f"{head} {{\n{text}\n}}\n")
        body.append(f"  sums[{outputs[i]}] = vote{i}(features);")
    parts = {"functions": "\n".join(functions), "body": "\n".join(body)}
    return {f"{name}.h": header, f"{name}.c": _SOURCE.format(name=name, NAME=upper, **parts)}


def _place(names: Sequence[str], labels: Sequence[str], place: int) -> str:
    return f"#define {names[place]} {place} /* {comment(labels[place])} */"


def _stumps(rule: Stumps, inputs: Sequence[str]) -> str:
    lines = [
        f"  vote += x[{inputs[feature]}] > {_real(threshold)} ? {_real(vote)} : {_real(-vote)};"
        for feature, threshold, vote in rule.stumps
    ]
    start = f"  double vote = {_real(rule.bias)};"
    return "\n".join([start, *(lines or ["  (void)x;"]), "  return vote;"])


def _svm(rule: Svm, inputs: Sequence[str]) -> str:
    arrays = ("centre", "spread", "weights", "vectors")
    return _SVM.format(
        width=len(rule.used),
        count=len(rule.weights),
        entries=rule.vectors.size,
        used=",\n    ".join(inputs[feature] for feature in rule.used),
        gamma=_real(rule.gamma),
        bias=_real(rule.bias),
        **{part: initializer(getattr(rule, part)).replace("\n", "\n  ") for part in arrays},
    )


def _real(value: float) -> str:
    return literal(value, REAL)
