"""Runs today's benchmarks on two commits in turn, and says which figures got worse.

    python benchmarks/compare.py 8957c74 HEAD --only draws fits

Each commit is built, with its own kernel, beside this Python's other packages. A figure is a job's
time over its baseline's in the same run, so the machine's changing speed mostly cancels. But where
the baseline is our own fit, a faster fit makes the ratio worse, so the job's own time is shown too.
The exit status is 1 if both got worse for some job.
"""

import argparse
import json
import os
import site
import statistics
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import NamedTuple

from timing import RECORD, heading, row

HERE = Path(__file__).resolve().parent


class Figure(NamedTuple):
    job: str
    ratio: float
    seconds: float | None


def install(commit: str, folder: Path) -> Path:
    """A Python that has that commit's package, and all else from the Python that is running."""
    source = folder / "source"
    source.mkdir(parents=True)
    archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", commit])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    # Unlike PYTHONPATH, this comes after the commit's own package, and brings no editable install.
    (packages / "others.pth").write_text("\n".join(site.getsitepackages()), encoding="utf-8")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
    subprocess.run([*pip, "--target", packages, source], check=True)
    return folder / "bin" / "python"


def measure(python: Path, group: str, data: Path) -> list[Figure]:
    """A group's figures, up to any job that this commit cannot run."""
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as file:
        environment = os.environ | {RECORD: file.name, "PYTHONPATH": ""}
        command = [python, HERE / "run.py", "--only", group, "--data", data]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2]
            print(f"{group} stopped under {python.parents[1].name}: {reason}", file=sys.stderr)
        return [Figure(**json.loads(line)) for line in file]


def medians(runs: list[list[Figure]]) -> list[Figure]:
    """Each job's, over the runs. Jobs are matched by their place, as some names hold a result."""

    def of_job(*same: Figure) -> Figure:
        seconds = [figure.seconds for figure in same if figure.seconds is not None]
        ratio = statistics.median(figure.ratio for figure in same)
        return Figure(same[0].job, ratio, statistics.median(seconds) if seconds else None)

    return list(map(of_job, *runs))


def report(before: list[Figure], after: list[Figure], tolerance: float) -> bool:
    """Prints a row a job, and says whether any got worse. One that no longer runs has."""
    any_worse = len(after) < len(before)
    for old, new in zip(before, after, strict=False):
        changes = [new.ratio / old.ratio]
        if old.seconds and new.seconds:
            changes.append(new.seconds / old.seconds)
        is_worse = min(changes) > 1 + tolerance
        any_worse |= is_worse
        own_time = f"{changes[1]:.2f}" if changes[1:] else ""
        row(new.job, f"{old.ratio:.3g}", f"{new.ratio:.3g}", own_time, "worse" * is_worse)
    for old in before[len(after) :]:
        row(old.job, f"{old.ratio:.3g}", "did not run", "", "worse")
    for new in after[len(before) :]:
        row(new.job, "did not run", f"{new.ratio:.3g}", "", "")
    return any_worse


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("before", help="a commit")
    parser.add_argument("after", help="another")
    parser.add_argument("--only", nargs="+", default=["fits", "draws", "classics"], help="groups")
    parser.add_argument("--rounds", type=int, default=2, help="how often each commit is run")
    parser.add_argument("--tolerance", type=float, default=0.2, help="the share put down to chance")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()

    any_worse = False
    with tempfile.TemporaryDirectory() as folder:
        pythons = [install(getattr(arguments, n), Path(folder, n)) for n in ("before", "after")]
        heading("job", arguments.before, arguments.after, "its time, after over before", "")
        for group in arguments.only:
            rounds = [
                [measure(python, group, arguments.data) for python in pythons]
                for _ in range(arguments.rounds)
            ]
            before, after = (medians(list(runs)) for runs in zip(*rounds, strict=True))
            if not before and not after:
                parser.error(f"The group {group!r} gave no figure to compare.")
            any_worse |= report(before, after, arguments.tolerance)
    return int(any_worse)


if __name__ == "__main__":
    sys.exit(main())
