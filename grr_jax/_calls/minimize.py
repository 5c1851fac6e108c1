"""`minimize` and its result: taking in a model, and saying what is not as it was asked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from grr_jax._calls.blocks import Blocks, blocks_of
from grr_jax._calls.diagnosis import STRAYED
from grr_jax._calls.fit import is_adaptive, score_or_none
from grr_jax._calls.parameters import FlatParameters, flat_function, flat_parameters
from grr_jax._core.estimate import t_quantile
from grr_jax._core.learning import Learning
from grr_jax._models.nonlinear.gauss_newton import Stage, marquardt_stage, whitened_stage
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows, mode_for
from grr_jax._models.nonlinear.stages import MOST_WITH_ERRORS, FlatSolution, solve_model
from grr_jax._models.nonlinear.stationary import MOST_DENSE
from grr_jax._support import control
from grr_jax._support.arrays import rows_kept
from grr_jax._support.checks import (
    check_weights,
    flag,
    in_range,
    in_range_of,
    is_traced,
    mask_array,
    weight_array,
    whole_number,
)
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import Stored
from grr_jax._support.randomness import random_key
from grr_jax._support.text import listed
from grr_jax._support.types import PyTree, Unchecked, hidden, pytree
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    import optax

_STILL_FALLS = "The fit did not converge: the loss still falls nearby"
_AT_REST = (
    f"{_STILL_FALLS}, but the optimizer has stopped moving, as when its learning rate has decayed "
    "to 0. Lengthen its schedule, or raise its rate."
)
_OUT_OF_STEPS = (
    f"{_STILL_FALLS}, and the steps ran out. Raise max_steps or, with an optimizer, change its "
    "learning rate."
)
_STALLED = (
    f"{_STILL_FALLS}, but the steps had stopped gaining. Start elsewhere if the start is a saddle "
    "or, with an optimizer, change its learning rate."
)
_TOO_FEW_ROWS = (
    "The fit did not converge: a block has too few rows to show its scale, beside the parameters "
    "that rest on it. Divide each block by its known noise, and join them into one vector."
)
_SCALES_MOVE = (
    "The fit did not converge: the blocks' scales had not settled. Start nearer, or raise "
    "max_steps."
)
_FELL_FLAT = (
    "The fit did not converge: the steps led to a plateau, where no parameter moves any "
    "prediction. Start nearer."
)
_BLURRED = (
    "The fit did not converge: {} cannot place the parameters, since their rounding alone changes "
    "the model's shape. Subtract an origin from large values such as times, or turn on x64."
)
_UNLEARNED = "No score could be learned from so few or so tied residuals, so it is Wilcoxon's."


@pytree
class Solution(Stored):
    """The result of `minimize`.

    Attributes:
        params: The fitted parameters, in the structure that was given.
        intercept: The constant to add to the model's predictions, which the loss cannot see. It
            is 0 with `intercept=False`.
        loss: `grr_loss` at `params`; with `intercept=False`, the signed-rank or the pinball loss.
        converged: Whether the loss's sub-gradient and curvature show a minimum at `params`,
            however the search ended. Outside `jit`, a warning says why not.
        n_iter: The number of steps.
        score: The score that was used, or learned.
        scales: None; or where the residuals come in blocks, each one's scale, in their structure.
            It resists outliers, and under normal noise it is the standard deviation; in a small
            block it errs on the large side. `loss` is that of the residuals over their scales.
    """

    params: PyTree
    intercept: jax.Array
    loss: jax.Array
    converged: jax.Array
    n_iter: jax.Array
    score: Score | None = None
    # None, or the pair of `cov` and `std_error`.
    _errors: tuple[jax.Array, PyTree] | None = hidden()
    # The mask and the weights. Formats before 4 lack them.
    _rows: Rows | None = hidden()
    # What learning the score found, if it was learned.
    _learning: Learning | None = hidden()
    scales: PyTree = None
    # The errors' degrees of freedom. Formats before 5 lack them, and get the normal's intervals.
    _df: jax.Array | None = hidden()

    def _known_errors(self) -> tuple[jax.Array, PyTree]:
        if self._errors is None:
            raise ValueError(
                f"This solution has no standard errors: it has over {MOST_WITH_ERRORS} parameters, "
                "or was stored by a release that had none."
            )
        return self._errors

    @property
    def cov(self) -> jax.Array:
        """The fitted numbers' covariance, in the order of `jax.flatten_util.ravel_pytree`.

        It is tau^2 (J'J)^-1 for the Jacobian J, centred if there is an intercept; and robust under
        weights or blocks. A parameter that the residuals do not determine, such as a bias beside
        the intercept, has infinite variance. For rows that are not independent, see `robust_cov`.
        """
        return self._known_errors()[0]

    @property
    def std_error(self) -> PyTree:
        """The standard errors, in the structure of `params`; None where a leaf was not fitted."""
        return self._known_errors()[1]

    @own_transfers
    def conf_int(self, level: float = 0.95) -> PyTree:
        """Student's t intervals like `std_error`, with the two ends along a last axis.

        `level` is static under jit.
        """
        cov, errors = self._known_errors()
        df = jnp.asarray(jnp.inf if self._df is None else self._df, cov.dtype)
        t = t_quantile(in_range("The confidence level", float(level), 0, 1), df)
        t = jnp.where(df > 0, t, jnp.nan)

        def of_leaf(error: jax.Array | None, estimate: jax.Array) -> jax.Array | None:
            if error is None:
                return None
            margin = t.reshape(t.shape + (1,) * (error.ndim - t.ndim)) * error
            return jnp.stack([estimate - margin, estimate + margin], axis=-1)

        return jax.tree.map(of_leaf, errors, self.params, is_leaf=lambda leaf: leaf is None)


def _checked_rows(
    where: Unchecked, weights: Unchecked, has_intercept: bool, dtype: DTypeLike
) -> Rows:
    """The mask, which leaves out rows of weight 0 too, and the weights in `dtype`."""
    mask = None if where is None else jnp.asarray(mask_array(where))
    if weights is None:
        return Rows(mask, None, has_intercept)
    given = weight_array(weights)
    if given.ndim != 1 or (mask is not None and mask.shape != given.shape):
        raise ValueError(f"weights must be a vector like the residuals, but has {given.shape}.")
    check_weights(given, mask)
    converted = jnp.asarray(in_range_of(given, dtype), dtype)
    return Rows(rows_kept(mask, converted), converted, has_intercept)


def _rows_in_blocks(
    blocks: Blocks, where: Unchecked, weights: Unchecked, has_intercept: bool, dtype: DTypeLike
) -> Rows:
    if has_intercept:
        raise ValueError(
            "Blocks of residuals in different units cannot share one intercept. Pass "
            "intercept=False, and give the model a parameter for each height that is unknown."
        )
    # Weights make the errors a sandwich, which lets each block's noise have its own shape.
    weights = np.ones(sum(blocks.sizes)) if weights is None else blocks.joined("weights", weights)
    rows = _checked_rows(blocks.joined("where", where), weights, False, dtype)
    return dataclasses.replace(rows, scales=jnp.ones(len(blocks.sizes), dtype), sizes=blocks.sizes)


def _why_unconverged(found: FlatSolution, max_steps: int) -> str:
    if found.is_blurred:
        return _BLURRED.format(found.loss.dtype)
    if found.fell_flat:
        return _FELL_FLAT
    if found.scales is not None and not np.all(found.scales.are_shown):
        return _TOO_FEW_ROWS
    if found.scales_moved:
        return _SCALES_MOVE
    if found.strayed:
        return STRAYED
    if found.at_rest:
        return _AT_REST
    return _OUT_OF_STEPS if found.n_iter >= max_steps else _STALLED


def _raise_cause(
    explicit: ExplicitFunction, closed: list[PyTree], rows: Rows, points: list[jax.Array]
) -> NoReturn:
    """Names the first row whose residual or gradient is not finite, at one of these points."""
    function, mode = functools.partial(explicit, closed), mode_for(explicit, closed, points[0])
    for x in (x for x in points if np.isfinite(x).all()):
        at = f"at the parameters {np.array2string(np.asarray(x), precision=4, threshold=8)}"
        used = True if rows.where is None else np.asarray(rows.where)
        for row in np.flatnonzero(~np.isfinite(function(x)) & used):
            raise ValueError(f"There is NaN or infinity in the residual of row {row}, {at}.")
        for row in np.flatnonzero(~np.isfinite(mode(function, x, jnp.ones_like(x)))):
            raise ValueError(
                f"There is NaN or infinity in the gradient of row {row}, {at}. That spoils the fit "
                "even if `where` masks the row. Leave it out of the data; or for a power or root "
                "of 0, pass a safe value through jnp.where, and set the result afterwards."
            )
    raise ValueError("There is NaN or infinity in the residuals, their gradient or the score.")


def _announce(found: FlatSolution, parameters: FlatParameters, max_steps: int) -> None:
    """Warns of whatever is not as it was asked."""
    if not found.end.converged:
        warn(_why_unconverged(found, max_steps))
    if not found.as_asked:
        warn(_UNLEARNED)
    if found.taken_by_intercept is not None and np.any(found.taken_by_intercept):
        names = np.array(parameters.names())[np.asarray(found.taken_by_intercept)]
        warn(
            f"The free intercept leaves {listed(names)} unidentified: the model can shift all its "
            "predictions alike, and the loss cannot see that. Pass intercept=False to let the "
            "model set the height.",
            UserWarning,
        )


@own_transfers
def minimize(
    residual_fn: Callable[[PyTree], PyTree],
    params: PyTree,
    score: Score | str = "wilcoxon",
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 10_000,
    where: Unchecked = None,
    weights: Unchecked = None,
    key: jax.Array | None = None,
    intercept: bool = True,
) -> Solution:
    """Minimises `grr_loss(residual_fn(params))`: first under Wilcoxon's score, then under `score`.

    The loss ignores a constant shift, so a bias in `params` is not fitted. Add the result's
    `intercept` to the model's predictions, or pass `intercept=False`. The result has the smoothed
    derivatives of `fit`, in the weights and in whatever `residual_fn` closes over.

    Args:
        residual_fn: Maps parameters to a vector of residuals, target minus prediction. With
            `intercept=False` it may return a tuple or dict of vectors, each in its own units. Each
            block is then divided by a scale, which is found with the fit and held fixed under
            differentiation.
        params: The starting point, any pytree. Leaves that are not numbers are left alone, as are
            integers that serve as indices, sizes or keys.
        score: A score, the name of one, or `"adaptive"` to learn it after stage one.
        optimizer: An optax optimizer, whose steps are halved on each plateau. Each stage starts
            it, and its schedule, afresh. For up to 100 parameters the default is damped
            Gauss-Newton and then the solver of `fit`; it is `optax.adam(1e-2)` for more.
        max_steps: The most evaluations of the loss, over both stages.
        where: A boolean mask of the residuals to use; for blocks, a mask for each.
        weights: Sampling weights, one a residual and of any scale; for blocks, likewise.
        key: A JAX random key, or None. It has no effect, since no score draws anything.
        intercept: If False, the model sets the height. The loss is then the signed-rank loss, which
            is `grr_loss` of the residuals joined with their negatives, and assumes noise that is
            symmetric about 0. For `"sign"` and `scores.quantile(tau)` it is the pinball loss, which
            assumes only that this quantile of the noise is 0.

    Returns:
        A `Solution`. Each call compiles anew: wrap it in `jax.jit` to use it repeatedly.
        Outside `jit` it warns if it has not converged, and names any parameter that the intercept
        leaves unidentified.

    Example:
        >>> x = jnp.linspace(0, 2, 50)
        >>> y = (7 + jnp.exp(1.5 * x)).at[3].set(1e6)
        >>> found = grr.minimize(lambda p: y - jnp.exp(p["rate"] * x), {"rate": 1.0}, "sign")
        >>> print(f"{found.params['rate']:.2f} {found.intercept:.2f}")
        1.50 7.00

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 3.
    """
    if is_adaptive(score) and key is not None:
        random_key(key)
    given = score_or_none(score)
    max_steps = whole_number("max_steps", max_steps, 1)
    parameters = flat_parameters(residual_fn, params)
    blocks = blocks_of(lambda x: residual_fn(parameters.as_given(x)), parameters.x)
    rows_of = _checked_rows if blocks is None else functools.partial(_rows_in_blocks, blocks)
    rows = rows_of(where, weights, flag("intercept", intercept), parameters.x.dtype)
    function, closed, start = flat_function(residual_fn, parameters, rows)

    stages: list[Stage] = [marquardt_stage, whitened_stage]
    if optimizer is not None or len(start) > MOST_DENSE:
        # Here, because optax doubles the time that `import grr_jax` takes.
        from grr_jax._models.nonlinear.optimizer import optimizer_stages

        stages = optimizer_stages(optimizer, parameters.numbers)

    @jax.jit
    def solve(*arguments: PyTree) -> FlatSolution:
        with control.working_on(arguments):
            return solve_model(function, stages, max_steps, *arguments)

    with jax.default_matmul_precision("highest"):
        found = solve(start, closed, rows, given)
    if not is_traced(found):
        if not jnp.isfinite(found.loss):
            # A fault that stopped the steps may lie just beyond where they ended.
            _raise_cause(function, closed, rows, [start, found.pilot, 0.9 * found.pilot])
        _announce(found, parameters, max_steps)
    cov, end, scales = found.cov, found.end, None
    if blocks is not None and found.scales is not None:
        rows = dataclasses.replace(rows, scales=found.scales.used)
        scales = jax.tree.unflatten(blocks.structure, found.scales.reported)
    return Solution(
        params=parameters.as_given(end.x),
        intercept=found.intercept,
        loss=found.loss,
        converged=end.converged,
        n_iter=found.n_iter,
        score=end.score if given is None else given,
        _errors=None if cov is None else (cov, parameters.unravel(jnp.sqrt(jnp.diag(cov)))),
        _rows=rows,
        _learning=end.learning,
        scales=scales,
        _df=found.df,
    )
