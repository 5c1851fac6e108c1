"""`Solution`, the result of `minimize`: the parameters as they were given, and their errors."""

import jax

from grr_jax._core.learning import Learning
from grr_jax._models.nonlinear.rows import Rows
from grr_jax._models.nonlinear.stages import MOST_WITH_ERRORS
from grr_jax._support.pickling import State, Stored
from grr_jax._support.types import PyTree, hidden, pytree
from grr_jax.scores._score import Score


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

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return dict.fromkeys(("score", "_errors", "_rows", "_learning")) | state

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
        weights. A parameter that the residuals do not determine, such as a bias beside the
        intercept, has infinite variance. For rows that are not independent, see `robust_cov`.
        """
        return self._known_errors()[0]

    @property
    def std_error(self) -> PyTree:
        """The standard errors, in the structure of `params`; None where a leaf was not fitted."""
        return self._known_errors()[1]
