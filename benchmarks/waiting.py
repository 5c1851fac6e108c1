"""What someone with small tables waits for. Each job runs in a new process, with its own cache."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

_QUANTREG = """
import sys, pandas as pd, statsmodels.api as sm
frame = pd.read_csv(sys.argv[1]).drop(columns="Date")
y = frame.pop("Rented Bike Count")
X = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float))
print(sm.QuantReg(y, X).fit().summary())
"""


def _table(random: Any, n: int, p: int) -> dict[str, Any]:
    X = random.standard_normal((n, p))
    y = X @ random.standard_normal(p) + random.standard_t(3, n)
    return {"y": y, **{f"x{j}": X[:, j] for j in range(p)}}


def _next_models(grr: Any, random: Any, data: Path, resistant: bool = False) -> dict[str, float]:
    scores = ["wilcoxon", "sign", "normal", "sinusoidal", grr.scores.quantile(0.75)]
    times: dict[int, list[float]] = {}
    for k, p in enumerate([2, *[1, 2, 3, 5, 8, 12, 20, 30] * 5]):
        table, start = (
            _table(random, int(random.integers(10 * p + 20, 1001)), p),
            time.perf_counter(),
        )
        results = grr.regress("y ~ .", table, scores[k % 5], resistant=resistant)
        results.summary(), results.anova()
        times.setdefault(p, []).extend([time.perf_counter() - start] if k else [])
    every = [seconds for group in times.values() for seconds in group]
    return {"all": statistics.median(every)} | {
        f"{p} terms": statistics.median(times[p]) for p in sorted(times)
    }


def _next_resistant(grr: Any, random: Any, data: Path) -> dict[str, float]:
    return _next_models(grr, random, data, resistant=True)


def _reference_tables(grr: Any, random: Any, data: Path) -> dict[str, float]:
    import pandas as pd

    start = time.perf_counter()
    for path in sorted((data / "reference").glob("*.csv")):
        results = grr.regress("y ~ .", pd.read_csv(path))
        results.summary(), results.drop_test()
    return {"seconds": time.perf_counter() - start}


def _many_groups(grr: Any, random: Any, data: Path) -> dict[str, float]:
    start, megabytes = time.perf_counter(), []
    for n in range(20, 520):
        grr.regress("y ~ .", _table(random, n, 3))
        megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6)
    return {"seconds": time.perf_counter() - start, "growth": megabytes[-1] - megabytes[250]}


_JOBS: dict[str, Callable[..., dict[str, float]]] = {
    job.__name__: job for job in (_next_models, _next_resistant, _reference_tables, _many_groups)
}


def _in_this_process(job: str, data: str) -> None:
    start = time.perf_counter()
    import formulaic  # noqa: F401
    import numpy as np

    import grr_jax as grr

    imports = time.perf_counter() - start
    warnings.simplefilter("ignore")
    print(json.dumps({"imports": imports} | _JOBS[job](grr, np.random.default_rng(0), Path(data))))


def _python(cache: str, *arguments: Any) -> tuple[float, bytes]:
    environment = os.environ | {"GRR_JAX_CACHE_DIR": cache, "GRR_JAX_CACHE_MB": ""}
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, env=environment).stdout
    return time.perf_counter() - start, output


def run(data: Path) -> None:
    from timing import heading, record, row

    def job(cache: str, name: str) -> dict[str, float]:
        return json.loads(_python(cache, __file__, name, data)[1])

    def report(name: str, seconds: float, imports: float) -> None:
        row(name, f"{seconds:.3g} s", f"{seconds / imports:.2g}")
        record(name, seconds / imports, seconds)

    heading("job, imports aside", "time", "over the imports' time")
    with tempfile.TemporaryDirectory() as cache:
        found = job(cache, "_many_groups")
        name = f"500 groups, first run; memory grows {found['growth']:.0f} MB over the last 250"
        report(name, found["seconds"], imports := found["imports"])
        report("importing grr_jax, pandas and formulaic", imports, imports)
        found = job(cache, "_next_models")
        for name in list(found)[1:]:
            report(
                f"the next model, with summary and `anova`: {name}", found[name], found["imports"]
            )
        found = job(cache, "_next_resistant")
        report("the same with `resistant=True`: all", found["all"], found["imports"])
    if not data.is_dir():
        row("the jobs on real data", f"skipped: there is no {data}", "")
        return
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first run", "later run"):
            found = job(cache, "_reference_tables")
            report(f"7 reference tables, {name}", found["seconds"], found["imports"])
        seoul = data / "SeoulBikeData.csv"
        command = ["-m", "grr_jax", "fit", seoul, "--response", "Rented Bike Count"]
        command += ["--score", "adaptive", "--bootstrap", 1000]
        first = _python(cache, *command)[0]
        turns = [
            (_python(cache, *command)[0], _python(cache, "-c", _QUANTREG, seoul)[0])
            for _ in range(5)
        ]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
    heading("job, imports included", "time", "over a statsmodels `QuantReg` script's")
    for name, seconds in {"first run": first, "later run": ours}.items():
        report(f"the Seoul command, learned score and 1,000 draws, {name}", seconds, theirs)


if __name__ == "__main__":
    _in_this_process(*sys.argv[1:])
