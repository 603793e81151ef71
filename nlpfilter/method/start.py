"""The first iterate: pushed inside the bounds when cold, and recentred when warm."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.journal.record import Phase
from nlpfilter.method.answer import PROMISED_ERROR, no_answer, user_errors
from nlpfilter.method.barrier import point_at
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.state import Iterate, Method, Observer, Point, Sample
from nlpfilter.model.form import Box, gradient_scaling, main_form, make_box
from nlpfilter.model.standard import Guess, Model
from nlpfilter.options import Options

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


def begin(
    setting: Setting, guess: Guess, scaled: Flag, widening: Array, guessing: Flag
) -> tuple[Method, Iterate, Scalar, Scalar]:
    """The main phase's method, first iterate and first mu, and the evaluations that it took."""
    engine, options, model, _ = setting
    xp = engine.xp
    sample, mu, evaluations = _first_sample(setting, guess, guessing)
    weight, row_weights = gradient_scaling(engine, options, model, sample.gradients)
    weight = engine.choose(guess.warm, engine.smaller(weight, guess.objective_weight), weight)
    row_weights = engine.choose(scaled, row_weights, xp.ones(model.layout.m))
    form = main_form(engine, model, weight, row_weights, widening)
    floor = min(options.tol, PROMISED_ERROR)
    floor = options.mu_min_fact * engine.smaller(
        floor, min(PROMISED_ERROR, options.compl_inf_tol) * weight
    )
    method = Method(*setting, form, Phase.MAIN, floor, guessing)

    y = engine.choose(guess.warm, weight, 0.0) * guess.y / row_weights * (form.row_weights > 0)
    v, net = sample.x, weight * guess.z
    if form.blocks:
        net = xp.concatenate([net, y])
        v = xp.concatenate([v, form.row_weights * sample.c - form.target])
        # A slack that starts near its bound would cut short each step that repairs a row.
        miss = engine.largest(-(form.box.side * v + form.box.offset))
        push = engine.smaller(miss, options.slack_bound_push_max)
        slacks = _inside(setting, form.box, v, net, mu, guess.warm, push)[model.layout.n :]
        v = xp.concatenate([sample.x, slacks])
    point = point_at(method, v, sample.f, sample.c)
    z = form.box.present * engine.cond(
        guess.warm,
        lambda: xp.maximum(-form.box.side * net, mu / xp.maximum(point.distance, mu**0.5)),
        lambda: _cold_multipliers(method, point, weight * sample.gradients[0]),
    )
    mu = engine.choose(guess.warm, engine.larger(mu, floor), np.float64(options.mu_init))
    mu = engine.choose(guessing, floor, mu)
    return method, iterate_at(method, point, sample.gradients, y, z), mu, evaluations


def _cold_multipliers(method: Method, point: Point, gradient: Array) -> Array:
    """A flat objective over many bounds is a mean or an integral, and its multipliers are small.

    Large ones would hold the variables still, and leave the rows to be met by a long, curved step.
    Linear rows allow any step, and then multipliers that are too small cost more.
    """
    engine, size = method.engine, method.options.bound_mult_init_val
    if not method.model.traits.quadratic:
        share = _FIRST_MULTIPLIERS / engine.larger(method.form.box.count, 1.0)
        size = size * engine.smaller(engine.larger(engine.norm(gradient), share), 1.0)
    return engine.xp.minimum(size, _LARGEST_FIRST_PRODUCT / point.distance)


def _first_sample(setting: Setting, guess: Guess, guessing: Flag) -> tuple[Sample, Scalar, Scalar]:
    """Unless it is to guess, a stale warm start is recentred, at a mu that suits its error."""
    engine, options, model, _ = setting
    box = make_box(engine, model.limits.lower, model.limits.upper)

    def attempt(now: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, Scalar], Sample, Flag]:
        mu, count = now
        x = _inside(setting, box, guess.x, guess.objective_weight * guess.z, mu, guess.warm)
        sample = Sample(x, *model.functions.values(x), model.functions.gradients(x))

        def error() -> Scalar:
            answer = no_answer(engine, model, x)._replace(c=sample.c, y=guess.y, z=guess.z)
            return user_errors(engine, model, answer, sample.gradients).relative

        stale = engine.cond(guess.warm & no(guessing) & (count == 0), error, lambda: 0.0)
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
        lambda: mu / xp.maximum(-box.side * net, mu**0.5),
        lambda: xp.maximum(options.bound_push * xp.maximum(abs(box.offset), 1.0), least_push),
    )
    width = box.upper - box.lower
    room = box.present * xp.minimum(room, options.bound_frac * width)
    return xp.minimum(xp.maximum(v, box.lower + room[0]), box.upper - room[1])
