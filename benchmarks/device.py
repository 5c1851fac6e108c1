"""For a GPU's owner: runs the core on JAX's default device and on the CPU, and compares them.

The device works in float32, and the CPU in float64. It exits with 1 if they disagree.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np
from timing import heading, linear_data, ms, race, row

import grr_jax as grr

# Of a slope, in standard errors; and of a standard error, as a share. The latter allows for chance,
# since rounding can reorder residuals and so give rows other multipliers.
_SLOPES, _ERRORS = 0.1, 0.12


@functools.partial(jax.jit, static_argnums=0)
def _job(kind: str, X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    key, units = jax.random.key(0), np.arange(len(y)) // 10 if kind == "absorbed effects" else None
    fit = grr.fit_adaptive(key, X, y) if kind == "learned score" else grr.fit(X, y, absorb=units)
    return fit.coef, (grr.bootstrap(key, fit, X, y) if kind == "1,000 draws" else fit).std_error


def _on(device: Any, dtype: str, kind: str, data: Any) -> Any:
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.device_put([part.astype(dtype) for part in data], device)
        return race(lambda: jax.device_get(_job(kind, *arrays)), rounds=1)[0]


def main() -> int:
    device, agree = jax.devices()[0], True
    if device.platform == "cpu":
        print("There is no accelerator, so this compares the CPU's float32 with its float64.")
    heading("job", "rows", device.device_kind, "CPU", "slopes apart, in errors", "errors apart")
    for kind in ("fit", "learned score", "absorbed effects", "1,000 draws"):
        for n in (8_100,) if device.platform == "cpu" else (8_100, 200_000):
            data = linear_data(n, 12)
            ours, cpu = (
                _on(device, "float32", kind, data),
                _on(jax.devices("cpu")[0], "float64", kind, data),
            )
            slopes = np.max(np.abs(ours.result[0] - cpu.result[0]) / cpu.result[1])
            errors = np.max(np.abs(ours.result[1] / cpu.result[1] - 1))
            agree &= bool(slopes < _SLOPES and errors < _ERRORS)
            row(kind, f"{n:,}", ms(ours.seconds), ms(cpu.seconds), f"{slopes:.2g}", f"{errors:.1%}")
    print("\nThey agree." if agree else "\nThey DISAGREE. Please report this table.")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
