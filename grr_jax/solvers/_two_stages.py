"""The two stages of the default solver: the paper's Algorithms 1 and 2, made to converge.

A linear problem and the target's scores go in, and an `Outcome` comes out. On whitened columns, and
from a least-squares start, each stage repeats

    theta <- theta - eta_t g(theta) / c_H,    g(theta) = -mean(a(R_i) Z_i).

`stage_one` and `stage_two` give each stage's settings, and `TwoStages` runs them. The first has
Wilcoxon's scores and a decaying eta_t, and its answer is the pilot. The second goes on from there,
with the target's scores and a constant eta_t. `_stage.py` takes the steps, in a metric that BFGS
learns, and finishes where they stall. With absorbed effects `_absorbed.py` does, and a line search
replaces eta_t.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._core.learning import LearnedScore
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Problem
from grr_jax._support import control
from grr_jax._support.control import choose
from grr_jax._support.types import Count, Scalar
from grr_jax.solvers import _absorbed
from grr_jax.solvers._absorbed import JointProblem, joint_problem
from grr_jax.solvers._loop import Log, StoppingRule, new_log
from grr_jax.solvers._neighbourhood import neighbourhood
from grr_jax.solvers._shortcuts import shortcut_for
from grr_jax.solvers._solver import Learner, Outcome, surrogate
from grr_jax.solvers._stage import MOST_SCHEDULED_STEPS, descend, step_and_spread
from grr_jax.solvers._start import joint_start, start

_PILOT_DISTANCE = 0.5  # Stage one stops this many standard errors from its minimum.
# Stage two stops at a squared sub-gradient of this many tolerances. The excess loss is then about
# tau |g|^2 / 2, or 5 tolerances of tau.
_GRADIENT_PER_TOLERANCE = 10

# Where most residuals have become equal, their spread says nothing of the way left to go. So the
# r-algorithm's scale and the neighbourhood's are at least these shares of the previous stage's 1 /
# c_H, and the neighbourhood's is at least a share of the response's spread.
_LEAST_SCALE = 1e-4
_LEAST_SPREAD = 1e-3
_LEAST_SPREAD_OF_RESPONSE = 1e-6


class Stage(NamedTuple):
    """All that tells one stage from the other. It holds only arrays, so a loop can select one."""

    scoring: Scoring
    step_sizes: jax.Array  # Its optax schedule eta_t, at t = 0, 1, ...
    squared_gradient: Scalar  # The squared norm of the sub-gradient at which it stops.
    joint_precision: _absorbed.JointPrecision  # Where it stops instead, with absorbed effects.


def stage_one(problem: Problem) -> Stage:
    """Algorithm 1: Wilcoxon's convex loss and eta_t = (t + 1)^(-2/3), to near the minimum."""
    n = problem.design.count
    schedule = schedules.decaying(jnp.ones((), n.dtype))
    return Stage(
        scoring=surrogate(problem),
        step_sizes=schedule(jnp.arange(MOST_SCHEDULED_STEPS)),
        # A whitened sub-gradient of 1 / sqrt(n) is one standard error from its root.
        squared_gradient=_PILOT_DISTANCE**2 / n,
        joint_precision=_absorbed.PILOT_PRECISION,
    )


def stage_two(scoring: Scoring, tolerance: Scalar) -> Stage:
    """Algorithm 2: the target's loss and eta_t = 1.

    It stops where |g|^2 <= 10 * tolerance. At a kink g does not vanish, so it also stops once the
    loss has ceased to fall by `tolerance` times tau.
    """
    schedule = schedules.decaying(jnp.ones((), scoring.table.dtype), power=0)  # A constant.
    return Stage(
        scoring=scoring,
        step_sizes=schedule(jnp.arange(MOST_SCHEDULED_STEPS)),
        squared_gradient=_GRADIENT_PER_TOLERANCE * tolerance,
        joint_precision=_absorbed.precision_for(tolerance),
    )


class StageEnd(NamedTuple):
    """Where a stage ended, and so where the next begins."""

    x: jax.Array  # The whitened slopes, followed by any absorbed effects.
    tau: jax.Array  # The stage's 1 / c_H.
    converged: jax.Array
    strayed: jax.Array  # Whether it left the neighbourhood of its start.
    log: Log


class TwoStages:
    """Runs stage one and then stage two on one problem, in at most `max_steps` between them."""

    def __init__(self, problem: Problem, tolerance: Scalar, max_steps: Count) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.max_steps = max_steps
        # The problem in all of its unknowns x.
        self.whole = problem if problem.design.effects is None else joint_problem(problem)
        # Starts and step sizes are measured on this one.
        self.measured = replace(self.whole, response=problem.response.with_bounds_drawn_in())

    def with_given_scores(
        self, target: Callable[[jax.Array], Scoring], count: int, init: jax.Array | None
    ) -> tuple[StageEnd, StageEnd]:
        """Stage one, and from its answer a stage two for each of target(0), ..., target(count - 1).

        Returns the end of stage one, and the ends of stage two, stacked.

        The stages are turns of one loop so that they share a trace. Written one after the other,
        each would be compiled apart, and compiling is most of the time that a small fit takes.
        """
        first = stage_one(self.problem)

        def take_turn(origin: StageEnd, turn: jax.Array) -> tuple[StageEnd, StageEnd]:
            second = stage_two(target(jnp.maximum(turn - 1, 0)), self.tolerance)
            end = self.run(choose(turn == 0, first, second), origin)
            return choose(turn == 0, end, origin), end

        turns = jnp.arange(1 + count, dtype=jnp.int32)
        pilot, ends = control.scan(take_turn, self.beginning(init), turns)
        return pilot, jax.tree.map(lambda leaf: leaf[1:], ends)

    def with_learned_score(self, learn: Learner) -> tuple[Outcome, LearnedScore]:
        """Stage one, then `learn(problem, theta)` at its answer, then stage two on what it learned.

        If stage two strays, it runs again from the pilot, on Wilcoxon's scores. The two attempts
        are turns of one loop, again so that they share a trace. The loop ends, for a convex loss
        cannot stray. The outcome's `strayed` says that the second attempt was needed, and
        `converged` how the last one ended.
        """
        first = stage_one(self.problem)
        pilot = self.run(first, self.beginning(None))
        whole, theta = self.whole, pilot.x[: len(self.problem.design.mean)]
        effects = whole.effects_beside_Z(pilot.x) if isinstance(whole, JointProblem) else None
        learned = learn(self.problem.less(effects), theta)

        def attempt(state: tuple[StageEnd, jax.Array]) -> tuple[StageEnd, jax.Array]:
            last, attempts = state
            second = stage_two(
                choose(attempts == 0, learned.scoring, first.scoring), self.tolerance
            )
            return self.run(second, pilot._replace(log=last.log)), attempts + 1

        def unfinished(state: tuple[StageEnd, jax.Array]) -> jax.Array:
            last, attempts = state
            return (attempts == 0) | last.strayed

        end, attempts = control.while_loop(unfinished, attempt, (pilot, jnp.int32(0)))
        return self.outcome(pilot, end._replace(strayed=attempts > 1)), learned

    def beginning(self, init: jax.Array | None) -> StageEnd:
        """What stage one begins from: the slopes `init` if there are any, or least squares."""
        whole = self.measured
        x = joint_start(whole, init) if isinstance(whole, JointProblem) else start(whole, init)
        return StageEnd(
            x=x,
            tau=jnp.zeros_like(whole.response.scale),
            converged=jnp.bool(False),
            strayed=jnp.bool(False),
            log=new_log(x.dtype),
        )

    def run(self, stage: Stage, origin: StageEnd) -> StageEnd:
        """Descends one stage's loss from where `origin` ended, with c_H estimated there."""
        whole, response, scoring = self.whole, self.problem.response, stage.scoring
        x, log = origin.x, origin.log
        steps_left = self.max_steps - log.steps

        tau, spread = step_and_spread(self.measured.residuals(x), scoring, response.resolution(x))
        least_spread = jnp.maximum(
            _LEAST_SPREAD * origin.tau, _LEAST_SPREAD_OF_RESPONSE * response.scale
        )
        spread = jnp.maximum(spread, least_spread)
        near = neighbourhood(x, scoring, spread, self.problem.design.parameters)

        if isinstance(whole, JointProblem):
            end = _absorbed.descend_jointly(
                whole, scoring, x, stage.joint_precision, near.allows, log, steps_left
            )
        else:
            end = descend(
                functools.partial(whole.evaluate, scoring),
                whole.evaluate(scoring, x),
                step=tau,
                schedule=lambda t: stage.step_sizes[t],
                scale=jnp.maximum(tau, _LEAST_SCALE * origin.tau),
                stop=StoppingRule(
                    stage.squared_gradient, self.tolerance * tau, response.resolution, near.allows
                ),
                log=log,
                max_steps=steps_left,
                shortcut=shortcut_for(whole, scoring),
            )
        strayed = near.excludes(end.x)
        return StageEnd(near.or_centre(end.x), tau, end.converged & ~strayed, strayed, end.log)

    def outcome(self, pilot: StageEnd, end: StageEnd) -> Outcome:
        """The solver's answer, from the ends of stage one and of one stage two."""
        whole, theta = self.whole, end.x[: len(self.problem.design.mean)]
        effects = whole.effects_beside_X(end.x) if isinstance(whole, JointProblem) else None
        return Outcome(theta, end.converged, end.log, pilot.log.steps, end.strayed, effects)
