"""For a GPU's owner: runs every program on JAX's default device and on the CPU, and compares them.

The device works in float32, and the CPU in float64. It exits with 1 if they disagree.
"""

import sys
from typing import Any

import jax
import numpy as np
from programs import PROGRAMS, Program
from timing import Timing, heading, linear_data, ms, race, row

_SHAPE, _LONG = (8_100, 12), (200_000, 12)
_ALSO_LONG = ("grr_loss", "fit_adaptive", "bootstrap")  # On an accelerator.


def _on(device: Any, dtype: str, program: Program, data: Any) -> Timing:
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.device_put([part.astype(dtype) for part in data], device)
        compiled = jax.jit(program)
        return race(lambda: jax.device_get(compiled(*arrays)), rounds=1)[0]


def main() -> int:
    device, agree = jax.devices()[0], True
    jobs = [(name, _SHAPE) for name in PROGRAMS]
    if device.platform == "cpu":
        print("There is no accelerator, so this compares the CPU's float32 with its float64.")
    else:
        jobs += [(name, _LONG) for name in _ALSO_LONG]
    heading("program", "rows", device.device_kind, "CPU", "the gap, over its tolerance")
    for name, shape in jobs:
        data = linear_data(*shape)
        ours = _on(device, "float32", PROGRAMS[name], data)
        cpu = _on(jax.devices("cpu")[0], "float64", PROGRAMS[name], data)
        pairs = zip(ours.result, cpu.result, strict=True)
        gap = np.max([np.max(np.abs(a.values - b.values) / b.tolerances) for a, b in pairs])
        agree &= bool(gap < 1)
        row(name, f"{shape[0]:,}", ms(ours.seconds), ms(cpu.seconds), f"{gap:.2g}")
    print("\nThey agree." if agree else "\nThey DISAGREE. Please report this table.")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
