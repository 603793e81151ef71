"""The first iterate: pushed inside the bounds when cold, and recentred when warm."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.journal.record import Phase
from nlpfilter.method.answer import PROMISED_ERROR, no_answer, user_errors
from nlpfilter.method.barrier import point_at
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.state import Iterate, Method, Observer, Point
from nlpfilter.model.box import Box, make_box
from nlpfilter.model.form import gradient_scaling, main_form
from nlpfilter.model.standard import Guess, Model
from nlpfilter.options import Options

_ZERO = np.float64(0.0)
_LARGEST_FIRST_PRODUCT = 1e3
"""A far bound gets a small multiplier, or it would swamp the mean complementarity."""
_FIRST_MULTIPLIERS = 100.0
"""Their sum where the objective is flat, over `bound_mult_init_val`."""
_UNDISTURBED = 1e-2
"""A warm start is first tried this far below its own mu, which moves next to nothing."""


class Setting(NamedTuple):
    """What stays fixed during a whole solve."""

    engine: Engine
    options: Options
    model: Model
    observe: Observer


class _Sample(NamedTuple):
    """The model's own values and derivatives at x."""

    x: Array
    f: Scalar
    c: Array
    gradients: tuple[Array, Array]


def begin(
    setting: Setting, guess: Guess, scaled: Flag, widening: Array, recentred: Flag
) -> tuple[Method, Iterate, Scalar, Scalar]:
    """The main phase's method, first iterate and first mu, and the evaluations that it took."""
    engine, options, model, _ = setting
    xp = engine.xp
    sample, mu, evaluations = _first_sample(setting, guess, recentred)
    weight, row_weights = gradient_scaling(engine, options, model, sample.gradients)
    weight = engine.choose(guess.warm, engine.smaller(weight, guess.objective_weight), weight)
    row_weights = engine.choose(scaled, row_weights, xp.ones(model.layout.m))
    form = main_form(engine, model, weight, row_weights, widening)
    floor = options.mu_min_fact * engine.smaller(
        engine.smaller(options.tol, PROMISED_ERROR),
        engine.smaller(options.compl_inf_tol, PROMISED_ERROR) * weight,
    )
    method = Method(*setting, form, Phase.MAIN, floor)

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
        lambda: _cold_multipliers(method, point, weight * sample.gradients[0]),
    )
    mu = engine.first(
        (recentred, engine.larger(mu, floor)),
        (guess.warm, floor),
        otherwise=options.mu_init + _ZERO,
    )
    return method, iterate_at(method, point, sample.gradients, y, z), mu, evaluations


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
    setting: Setting, guess: Guess, recentred: Flag
) -> tuple[_Sample, Scalar, Scalar]:
    """A stale warm start is recentred at a mu that suits its error."""
    engine, options, model, _ = setting
    box = make_box(engine, model.limits.lower, model.limits.upper)

    def attempt(now: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, Scalar], _Sample, Flag]:
        mu, count = now
        x = _inside(setting, box, guess.x, guess.objective_weight * guess.z, mu, guess.warm)
        sample = _Sample(x, *model.functions.values(x), model.functions.gradients(x))

        def error() -> Scalar:
            answer = no_answer(engine, model, x)._replace(c=sample.c, y=guess.y, z=guess.z)
            return user_errors(engine, model, answer, sample.gradients).relative

        stale = engine.cond(recentred & (count == 0), error, lambda: 0.0)
        recentre = stale > PROMISED_ERROR
        wanted = engine.larger(options.warm_start_mu_factor * engine.smaller(stale, 1.0), guess.mu)
        return (engine.choose(recentre, wanted, mu), count + 1), sample, no(recentre)

    (mu, count), sample = engine.retry(attempt, (_UNDISTURBED * guess.mu, 0))
    return sample, mu, count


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
    width = box.upper - box.lower
    room = box.present * xp.minimum(room, options.bound_frac * width)
    return box.held(engine, v, room)
