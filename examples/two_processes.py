"""A fit and a bootstrap shared by two processes, which this script launches on 127.0.0.1.

On a cluster, start one process a host, and give them all the first one's address.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import grr_jax as grr


def work(port: str, process: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, initialization_timeout=120
    )
    mesh, key = jax.make_mesh((jax.device_count(),), ("rows",)), jax.random.key(0)

    # Each process would read only its own rows. Here both make them all, to check the answer.
    random = np.random.default_rng(0)
    X = random.normal(size=(2400, 3))
    y = X @ [1.0, -2.0, 0.5] + random.standard_cauchy(len(X))
    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    X_rows, y_rows = (
        jax.make_array_from_process_local_data(by_rows, np.split(a, 2)[process]) for a in (X, y)
    )

    fit = grr.fit(X_rows, y_rows)
    draws = grr.bootstrap(key, fit, X_rows, y_rows, n_draws=333, mesh=mesh)
    loss = grr.grr_loss(y_rows)

    here = jax.device_get(fit)
    gaps = {
        "coefficients": here.coef - grr.fit(X, y).coef,
        "draws": np.asarray(draws.draws) - grr.bootstrap(key, here, X, y, n_draws=333).draws,
        "loss": np.asarray(loss) - grr.grr_loss(y),
    }
    if process == 0:
        print(f"{jax.process_count()} processes; coefficients {here.coef.round(3)}")
        for name, gap in gaps.items():
            print(f"largest gap from one process, {name}: {np.abs(gap).max():.1e}")


def launch() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    workers = [subprocess.Popen([sys.executable, __file__, port, str(i)]) for i in range(2)]
    try:
        return any(worker.wait(timeout=300) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    sys.exit(work(sys.argv[1], int(sys.argv[2])) if len(sys.argv) == 3 else launch())
