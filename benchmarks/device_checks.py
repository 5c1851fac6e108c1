"""What `compile_for_devices.py` runs, once with x64 off and once with it on.

A GPU reads the predicate of a branch, or of a loop of unknown length, back to the host. That stalls
all the work behind it. A GPU also adds up a scatter of floats in no fixed order.
"""

import functools
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import programs
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import grr_jax as grr
from grr_jax._core.bootstrap import batches

# An H100's published figures.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  core_count: 132  fpus_per_core: 128
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: 84929347584
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  clock_rate_ghz: 1.98  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 12 }
runtime_version { major: 13 minor: 0 patch: 0 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
_ROWS, _COLUMNS = 256, 3
_DRAWS = 37  # No other axis has this length, so it marks what is done for a whole batch.
_LIMIT = int(0.75 * 16e9)  # What JAX takes of a 16 GB card, in bytes.
_DTYPE = "float64" if jax.enable_x64.value else "float32"

Faults = Iterator[str]


@functools.cache
def _mesh(cards: int) -> Mesh:
    jax.devices()  # This loads the plugin.
    found = topologies.get_topology_desc(
        platform="cuda", topology=f"1x1x{cards}", target_config=_H100
    )
    return Mesh(np.array(found.devices), ("cards",))


def _data(rows: int = _ROWS, columns: int = _COLUMNS) -> tuple[Any, Any]:
    return jax.ShapeDtypeStruct((rows, columns), _DTYPE), jax.ShapeDtypeStruct((rows,), _DTYPE)


def _compiled(function: Callable[..., Any], arguments: Any, cards: int = 1) -> Any:
    whole = NamedSharding(_mesh(cards), PartitionSpec())
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), arguments
    )
    return jax.jit(function).lower(*placed).compile()


def _waits(text: str) -> list[str]:
    """The lines of an optimised program at which the card waits for the host."""
    return [
        line
        for line in text.splitlines()
        if " conditional(" in line or (" while(" in line and "known_trip_count" not in line)
    ]


def _adds_by_scatter(text: str) -> bool:
    combiners = re.findall(r"= f\d+\[\S* scatter\(.*to_apply=(%[\w.-]+)", text)
    bodies = (text.partition(f"\n{name} (")[2].partition("\n}")[0] for name in combiners)
    return any(" add(" in body or not body for body in bodies)


def _on_tpu(function: Callable[..., Any], arguments: Any) -> Faults:
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    if re.search(r"(stablehlo\.fft|LuDecomposition).*f64", text):
        yield "a TPU has no Fourier transform or LU in float64"


def _of_program(name: str) -> Faults:
    function, arguments = programs.PROGRAMS[name], _data()
    if name in programs.RUNNING:
        arguments += (jax.eval_shape(grr.running_loss().init),)
    yield from _on_tpu(function, arguments)
    text = _compiled(function, arguments).as_text()
    waits = _waits(text)
    if name in programs.STATELESS and (waits or _adds_by_scatter(text)):
        yield "it waits for the host, or adds floats by a scatter"
    if name in programs.RUNNING and [" conditional(" in line for line in waits] != [True]:
        yield f"it waits for the host in {len(waits)} places, and not only for its refresh"


def _draws(rows: int, columns: int, cards: int = 1, **options: Any) -> Any:
    X, y = _data(rows, columns)
    function = functools.partial(grr.bootstrap, **options)
    key = jax.eval_shape(jax.random.key, 0)
    return _compiled(function, (key, jax.eval_shape(grr.fit, X, y), X, y), cards)


def _of_a_batch() -> Faults:
    text = _draws(_ROWS, _COLUMNS, n_draws=_DRAWS, batch_size=_DRAWS).as_text()
    waits = [line for line in _waits(text) if f"[{_DRAWS}" in line]
    sorts = re.findall(rf"= \(?\w+\[{_DRAWS},{_ROWS}\].* sort\(.*/while/body/", text)
    if len(waits) != 1 or len(sorts) != 1:
        yield f"{len(waits)} loops or branches wait for the host, with {len(sorts)} sorts in them"


def _on_a_mesh() -> Faults:
    if "all-gather" not in _draws(_ROWS, _COLUMNS, 4, mesh=_mesh(4)).as_text():
        yield "the cards do not share the draws"


def _of_memory(rows: int, columns: int) -> Faults:
    with mock.patch.object(batches, "BUDGET", int(batches.SHARE_OF_LIMIT * _LIMIT)):
        size = batches.size_on_accelerator(rows, np.dtype(_DTYPE), 1000)
        memory = _draws(rows, columns).memory_analysis()
    share = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / _LIMIT
    print(f"{rows:,} by {columns}, {_DTYPE}: {size} draws take {share:.0%} of the card's limit")
    if share > 0.8 or (share < 0.2 and size < 1000):
        yield "the default batch is too large, or needlessly small"


def main() -> int:
    checks = {name: functools.partial(_of_program, name) for name in programs.PROGRAMS}
    checks |= {"a batch of draws": _of_a_batch, "draws on a mesh": _on_a_mesh}
    for shape in (8_100, 12), (200_000, 20), (1_000_000, 20):
        checks[f"memory, {shape[0]:,} rows"] = functools.partial(_of_memory, *shape)
    failed = False
    for name, check in checks.items():
        if any(part in name for part in sys.argv[1:] or [""]):
            start = time.perf_counter()
            try:
                faults = list(check())
            except jax.errors.JaxRuntimeError as error:
                faults = [f"it does not compile: {error}"]
            outcome = f"FAILED: {'; '.join(faults)}" if faults else "ok"
            print(f"{name}, {_DTYPE}, {time.perf_counter() - start:.0f} s: {outcome}", flush=True)
            failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
