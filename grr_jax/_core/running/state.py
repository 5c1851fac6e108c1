"""What a running loss carries from one step to the next.

Users' checkpoints hold these fields by name and in this order, so both are a released format.
"""

from typing import NamedTuple

import jax


class RunningState(NamedTuple):
    """The recent rows, and the loss that was last drawn from them.

    After `init(outputs=k)`, every field has a leading axis of length k.

    Attributes:
        predictions: Those of the last `memory` rows, in a ring; over their scale, if given one.
        targets: The same rows' targets, in the same units.
        weights: Their weights, which are 0 in slots not yet filled.
        position: The slot that the next row fills.
        steps: How many batches have been taken in.
        knots: Increasing residuals, between which the loss is a straight line.
        slopes: The score below the first knot, between each two, and above the last.
        intercepts: With `slopes`, those lines: a residual r costs intercepts[j] + slopes[j] r.
        log_scale: The log of the residuals' scale, averaged over the latter part of the run.
        settled: Whether the residuals' law has settled, so that stage two has begun.
    """

    predictions: jax.Array
    targets: jax.Array
    weights: jax.Array
    position: jax.Array
    steps: jax.Array
    knots: jax.Array
    slopes: jax.Array
    intercepts: jax.Array
    log_scale: jax.Array
    settled: jax.Array
