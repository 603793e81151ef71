"""Learn rules from the building's hybrid MPC, and judge them on a year that they have not seen.

python scripts/rules.py [--write]
"""

import argparse
import platform
import time
from importlib import metadata

import numpy as np
from pages import RESULTS_PAGE, replace_section, table
from sklearn.ensemble import AdaBoostClassifier

from nlpfilter.learn import fit_rules
from nlpfilter.problems import building
from nlpfilter.problems.building import Run, simulate

LEARNERS = {
    "AdaBoost": {},
    "AdaBoost, 9 features": {"max_features": 9},
    "SVM": {"method": "svm"},
}


def fit(log: Run, folds: int = 0, **options):
    return fit_rules(log.features, log.decisions, folds=folds, **options)


def shares(values) -> str:
    return ", ".join(f"{value:.1%}" for value in values)


def errors_table(log: Run, held_out: Run) -> str:
    rows = []
    for label, options in LEARNERS.items():
        start = time.process_time()
        rules = fit(log, **options)
        seconds = f"{time.process_time() - start:.1f}"
        folded = fit(log, folds=10, **options).validation.values()
        later = rules.errors(held_out.features, held_out.decisions).values()
        rows.append([label, shares(e.rule for e in folded), shares(e.rule for e in later), seconds])
    constant = [shares(e.constant for e in errors) for errors in (folded, later)]

    x, unseen = (np.column_stack([*run.features.values()]) for run in (log, held_out))
    start = time.process_time()
    peers = {n: AdaBoostClassifier(n_estimators=200).fit(x, on) for n, on in log.decisions.items()}
    seconds = f"{time.process_time() - start:.1f}"
    wrong = shares(1 - peer.score(unseen, held_out.decisions[n]) for n, peer in peers.items())
    rows.append(["scikit-learn's AdaBoost, all 200 thresholds", "", wrong, seconds])
    headings = ["rule", "10 folds", "held-out year", "one fit, CPU s"]
    return table(headings, [["always off", *constant, ""], *rows])


def costs_table(log: Run, second: building.Weather, days: building.Weather, mpc: Run) -> str:
    first = fit(log)
    longer, asked = log.then(simulate(second)), log.then(simulate(second, first, ask_mpc=True))
    controllers = [
        ("always off", "", building.always_off),
        ("AdaBoost", "a year of the MPC", first),
        ("SVM", "a year of the MPC", fit(log, method="svm")),
        ("AdaBoost", "two years of the MPC", fit(longer)),
        *((label, "a year of each", fit(asked, **options)) for label, options in LEARNERS.items()),
    ]
    rows = [["hybrid MPC", "", f"{mpc.cost:.2f}", ""]]
    for label, source, controller in controllers:
        cost = simulate(days, controller).cost
        rows.append([label, source, f"{cost:.2f}", f"{cost / mpc.cost - 1:.1%}"])
    return table(["controller", "log", "kWh/m²", "above the MPC"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", action="store_true", help="put the tables into docs/rules.md")
    write = parser.parse_args().write
    first, second, unseen = (building.weather(seed=seed) for seed in range(3))
    log, held_out = simulate(first), simulate(unseen)
    machine = f"One {platform.machine()} core, scikit-learn {metadata.version('scikit-learn')}."
    sections = {
        "errors": f"{errors_table(log, held_out)}\n\n{machine}",
        "costs": costs_table(log, second, unseen, held_out),
    }
    for name, text in sections.items():
        print(text)
        if write:
            replace_section(name, text, RESULTS_PAGE.with_name("rules.md"))


if __name__ == "__main__":
    main()
