import itertools
import os
import signal
import subprocess
import sys

import pytest

from grr_jax._tables.progress import meter

# A score that does not increase leaves a wide model to the r-algorithm, which takes minutes here.
SLOW = """
import time, numpy as np, grr_jax as grr
from grr_jax._tables import progress
progress._QUIET_SECONDS = 0.2
rng = np.random.default_rng(0)
data = {"g": np.arange(6000) % 600, "y": rng.logistic(size=6000).round(1)}
try:
    grr.regress("y ~ C(g)", data, grr.scores.from_cqr([0.2, 0.5, 0.6], [1, 1, -0.1]))
except KeyboardInterrupt:
    time.sleep(0.3)
    start = time.process_time()
    time.sleep(0.5)
    print("idle" if time.process_time() - start < 0.1 else "still running")
    print(grr.intercept(np.arange(6000.0)))
"""


@pytest.mark.slow
def test_a_long_fit_shows_progress_and_ctrl_c_stops_it(native):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    quickly = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    with subprocess.Popen([sys.executable, "-c", SLOW], env=quickly, **pipes) as process:
        shown = ""
        while "passes over the data" not in shown and (more := process.stderr.read(1)):
            shown += more
        process.send_signal(signal.SIGINT)
        try:
            out, _ = process.communicate(timeout=120)
        finally:
            process.kill()
    assert "Fitting" in shown and out == "idle\n2999.5\n"


def test_a_log_gets_a_whole_line_at_most_every_ten_seconds(monkeypatch, capsys):
    clock = itertools.count(step=0.5)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    with meter("Fitting", "passes", initial=1) as shown:
        for _ in range(50):
            shown.update(1)
    monkeypatch.undo()
    assert capsys.readouterr().err.split("\n")[1:] == [
        "Fitting: 10 s, 21 passes",
        "Fitting: 20 s, 41 passes",
        "",
    ]


@pytest.mark.parametrize("total", [3, 21, 45])
def test_a_log_ends_at_the_total_however_long_that_took(monkeypatch, capsys, total):
    clock = itertools.count(step=0.5)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    with meter("Study", "runs", total) as shown:
        for _ in range(total):
            shown.update(1)
    monkeypatch.undo()
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1].endswith(f"{total}/{total} runs") and len(lines) == 1 + total // 20
