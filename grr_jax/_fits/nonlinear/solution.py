"""`Solution`, the result of `minimize`: the parameters as they were given, and their errors."""

import dataclasses

import jax

from grr_jax._support.pickling import State, Stored
from grr_jax._support.pytree import pytree
from grr_jax._support.types import PyTree
from grr_jax.scores._score import Score

MOST_WITH_ERRORS = 500  # Parameters. Their covariance takes each one's derivative in each row.


@pytree
class Solution(Stored):
    """The result of `minimize`.

    Attributes:
        params: The fitted parameters, in the structure that was given.
        intercept: The constant to add to the model's predictions, which the loss cannot see.
        loss: `grr_loss` at `params`.
        converged: Whether the loss's sub-gradient and curvature show a minimum. If not, raise
            `max_steps`, start elsewhere or, with an optimizer, change its learning rate.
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
    _errors: tuple[jax.Array, PyTree] | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"score": None, "_errors": None, **state}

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

        It is tau^2 (J'J)^-1 for the centred Jacobian J, and robust under weights. A parameter that
        the residuals do not determine, such as a bias, has infinite variance.
        """
        return self._known_errors()[0]

    @property
    def std_error(self) -> PyTree:
        """The standard errors, in the structure of `params`; None where a leaf was not fitted."""
        return self._known_errors()[1]
