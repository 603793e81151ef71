"""The first iterate: pushed inside the bounds when cold, and recentred when warm."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.journal.record import Phase
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.barrier import point_at
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.safeguards import units
from nlpfilter.method.state import Iterate, Method, Observer, Point
from nlpfilter.model.box import Box
from nlpfilter.model.conditions import relative_error, residuals_at
from nlpfilter.model.form import Units, box_of_variables, gradient_scaling, main_form
from nlpfilter.model.standard import Guess, Model, Sample
from nlpfilter.options import Options

_ZERO = np.float64(0.0)
_LARGEST_FIRST_PRODUCT = 1e3
"""A far bound gets a small multiplier, or it would swamp the mean complementarity."""
_FIRST_MULTIPLIERS = 100.0
"""Their sum where the objective is flat, over `bound_mult_init_val`."""
_LEAST_SHARE = 1e-2
"""A function that changes by less gets a unit of its own, or is flat only by chance."""
_FULLY_WIDENED = 1e3
"""A row that changes by less is widened in proportion, since its units may be large ones."""
_UNDISTURBED = 1e-2
"""A warm start is first tried this far below its own mu, which moves next to nothing."""


_Placing = tuple[Array, Scalar, Scalar]
"""A start, its mu, and how many were evaluated before it."""


class Setting(NamedTuple):
    """What stays fixed during a whole solve."""

    engine: Engine
    options: Options
    model: Model
    observe: Observer


def begin(
    setting: Setting, guess: Guess, sizes: Array, scaled: Flag, widening: Array, recentred: Flag
) -> tuple[Method, Iterate, Scalar, Scalar]:
    """The main phase's method, first iterate and first mu, and the evaluations that it took."""
    engine, options, model, _ = setting
    xp = engine.xp
    (sample, natural), mu, evaluations = _first_sample(setting, guess, sizes, recentred)
    weight, row_weights = gradient_scaling(engine, options, model, sample.gradients, natural)
    weight = engine.choose(guess.warm, engine.smaller(weight, guess.objective_weight), weight)
    row_weights = engine.choose(
        scaled, row_weights, xp.full(model.layout.m, 1 / engine.largest(natural.rows))
    )
    natural = natural._replace(objective=1 / engine.larger(weight, 1.0))
    if model.traits.may_have_inequalities:
        moves = natural.variables + abs(sample.x)
        changes = model.layout.jacobian_times(abs(sample.gradients[1]), moves)
        changes = xp.fmax(changes, _LEAST_SHARE * natural.rows)
        widening = widening * xp.minimum(changes / _FULLY_WIDENED, 1.0)
    form = main_form(engine, model, weight, row_weights, widening, natural.variables)
    floor = _least_mu(setting, sample, weight, natural.variables)
    method = Method(*setting, natural, form, Phase.MAIN, floor)

    y = engine.choose(guess.warm, weight, 0.0) * guess.y / row_weights * (form.row_weights > 0)
    v, net = sample.x, weight * guess.z
    if form.blocks:
        net = xp.concatenate([net, y])
        v = xp.concatenate([v, form.row_weights * sample.c - form.target])
        # A slack that starts near its bound would cut short each step that repairs a row.
        miss = engine.largest(-form.box.distance(v))
        push = engine.smaller(miss, options.slack_bound_push_max)
        slacks = _inside(setting, form.box, v, net, mu, guess.warm, push)[model.layout.n :]
        v = xp.concatenate([sample.x, slacks])
    point = point_at(method, v, sample.f, sample.c)
    z = form.box.present * engine.cond(
        guess.warm,
        lambda: xp.maximum(form.box.split(net), mu / xp.maximum(point.distance, mu**0.5)),
        lambda: _cold_multipliers(method, point, weight * sample.gradients[0] * natural.variables),
    )
    mu = engine.first(
        (recentred, engine.larger(mu, floor)),
        (guess.warm, floor),
        otherwise=options.mu_init + _ZERO,
    )
    return method, iterate_at(method, point, sample.gradients, y, z), mu, evaluations


def _least_mu(setting: Setting, sample: Sample, weight: Scalar, unit: Array) -> Scalar:
    """Low enough for each tolerance, and in proportion to an objective that changes little."""
    engine, options, _, _ = setting
    change = weight * engine.dot(abs(sample.gradients[0]), unit + abs(sample.x))
    share = engine.choose((change > 0) & (change < 1), engine.larger(change, _LEAST_SHARE), 1.0)
    return options.mu_min_fact * engine.smaller(
        share * engine.smaller(options.tol, PROMISED_ERROR),
        engine.smaller(options.compl_inf_tol, PROMISED_ERROR) * weight,
    )


def _cold_multipliers(method: Method, point: Point, gradient: Array) -> Array:
    """A flat objective over many bounds is a mean or an integral, and its multipliers are small.

    Large ones would hold the variables still, and leave the rows to be met by a long, curved step.
    Linear rows allow any step, and then multipliers that are too small cost more.
    """
    engine = method.engine
    share = _FIRST_MULTIPLIERS / engine.larger(method.form.box.count, 1.0)
    share = engine.smaller(engine.larger(engine.norm(gradient), share), 1.0)
    size = method.options.bound_mult_init_val * engine.choose(
        method.model.traits.quadratic, 1.0, share
    )
    return engine.xp.minimum(size, _LARGEST_FIRST_PRODUCT / point.distance)


def _first_sample(
    setting: Setting, guess: Guess, sizes: Array, recentred: Flag
) -> tuple[tuple[Sample, Units], Scalar, Scalar]:
    """A stale warm start is recentred at a mu that suits its error."""
    engine, options, model, _ = setting

    def place(mu: Scalar, unit: Array) -> Array:
        box = box_of_variables(engine, model, unit)
        return _inside(setting, box, guess.x, guess.objective_weight * guess.z, mu, guess.warm)

    def attempt(now: _Placing) -> tuple[_Placing, tuple[Sample, Units], Flag]:
        x, mu, count = now
        sample = Sample(x, *model.functions.values(x), model.functions.gradients(x))
        natural = units.measured(engine, options, model, sample, sizes, exacting=guess.warm)

        def error() -> Scalar:
            residuals = residuals_at(engine, model, sample, guess.y, guess.z)
            return relative_error(engine, model, residuals, natural)

        stale = engine.cond(recentred & (count == 0), error, lambda: 0.0)
        wanted = engine.larger(options.warm_start_mu_factor * engine.smaller(stale, 1.0), guess.mu)
        mu = engine.choose(stale > PROMISED_ERROR, wanted, mu)
        moved = place(mu, natural.variables)
        settled = engine.some(count > 0, no(engine.norm(moved - x) > 0))
        return (moved, mu, count + 1), (sample, natural), settled

    mu, unit = _UNDISTURBED * guess.mu, units.presumed(engine, options, model, sizes)
    (_, mu, count), found = engine.retry(attempt, (place(mu, unit), mu, 0))
    return found, mu, count


def _inside(
    setting: Setting,
    box: Box,
    v: Array,
    net: Array,
    mu: Scalar,
    warm: Flag,
    least_push: Scalar = 0.0,
) -> Array:
    """Move v away from its bounds: by a fixed share, or as far as its multipliers say."""
    engine, options = setting.engine, setting.options
    xp = engine.xp
    room = engine.cond(
        warm,
        lambda: mu / xp.maximum(box.split(net), mu**0.5),
        lambda: xp.maximum(
            options.bound_push * xp.maximum(abs(box.distance(0.0)), 1.0), least_push
        ),
    )
    room = box.present * xp.minimum(room, options.bound_frac * box.width)
    return box.held(engine, v, room)
