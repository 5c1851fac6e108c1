"""Programs on disk. Most tests use a tiny one, and forget it between steps as a process would."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from oracles import ROOT, python

import grr_jax as grr
from grr_jax._calls import cache, programs
from grr_jax._calls.programs import program

JOB = """
import jax, numpy as np, grr_jax as grr
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
print(repr(float(grr.fit(np.arange(9.0), np.arange(9.0) ** 2).coef[0])))
print(sum("backend_compile" in event for event in compiled))
"""


@program
def tripled(x):
    return {"found": 3 * x}


@pytest.fixture
def compiles(tmp_path, monkeypatch, compilations):
    """Runs the program afresh, checks its answer, and says whether it had to compile."""
    monkeypatch.setenv("GRR_JAX_CACHE_DIR", str(tmp_path / "cache"))

    def compiles(x=(1.0, 2.0)):
        monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
        compilations.clear()
        np.testing.assert_array_equal(tripled(np.array(x))["found"], 3 * np.array(x))
        return bool(compilations)

    return compiles


def entries():
    return sorted(cache.folder().iterdir())


def test_an_entry_is_private_and_saves_compiling(compiles):
    assert compiles() and not compiles()
    (entry,) = entries()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]


def test_a_loaded_programs_results_have_the_usual_type(compiles):
    assert compiles() and not compiles()
    found = tripled(np.ones(2))["found"]
    assert jax.lax.fori_loop(0, 2, lambda i, _: jax.numpy.full(2, 1.0 * i, float), found)[0] == 1


def test_it_lives_in_the_users_cache_folder_unless_moved_or_off(compiles, tmp_path, monkeypatch):
    monkeypatch.delenv("GRR_JAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("GRR_JAX_CACHE_MB", "0")
    assert compiles() and compiles() and not list(tmp_path.iterdir())
    monkeypatch.setenv("GRR_JAX_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="GRR_JAX_CACHE_MB must be a number"):
        compiles()
    monkeypatch.delenv("GRR_JAX_CACHE_MB")
    assert compiles() and entries()[0].is_relative_to(tmp_path / "grr-jax")


@pytest.mark.parametrize("change", ["source", "machine", "kernel", "flag", "dtype", "path"])
def test_whatever_could_change_the_code_changes_the_key(native, compiles, monkeypatch, change):
    compiles()
    if change == "flag":
        with jax.numpy_rank_promotion("warn"):
            assert compiles()
    elif change == "dtype":
        assert compiles(np.float32([1, 2]))
    elif change == "path":
        with grr.ranking.use("portable"):
            assert compiles()
    else:
        target, value = {
            "source": ("grr_jax._calls.programs._SOURCE", "another"),
            "machine": ("grr_jax._calls.programs._machine", lambda: "another"),
            "kernel": ("grr_jax.ranking._native.digest", lambda: "another"),
        }[change]
        monkeypatch.setattr(target, value)
        assert compiles()
    assert len(entries()) == 2


@pytest.mark.parametrize(
    ("edited", "changes_key"),
    [("_tables/analysis/summary.py", False), ("sklearn.py", False), ("_core/loss.py", True)],
)
def test_only_an_edit_to_a_programs_sources_changes_the_key(
    tmp_path, monkeypatch, edited, changes_key
):
    root = shutil.copytree(ROOT / "grr_jax", tmp_path / "grr_jax")
    monkeypatch.setattr(programs, "__file__", str(root / "_calls/programs.py"))
    before = programs._source_digest()
    with open(root / edited, "a") as file:
        file.write("# An edit.\n")
    assert (programs._source_digest() != before) == changes_key


def test_the_machine_is_its_cpu_jax_and_xlas_flags(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--a_flag")
    facts = programs._machine.__wrapped__()
    assert "--a_flag" in facts and jax.__version__ in facts and os.uname().machine in facts


def test_a_users_own_score_function_is_never_stored(compiles):
    for power in (1, 3):
        score = grr.scores.from_function(lambda u, power=power: u**power)
        a = (np.arange(1, 4) / 4) ** power
        assert grr.grr_loss(np.array([0, 0.5, 4]), score) == pytest.approx(
            (a - a.mean()) / a.std() @ [0, 0.5, 4] / 3
        )
    assert len(entries()) <= 1  # That of the loss, which takes any score's table.


@pytest.mark.parametrize("damage", ["truncated", "empty", "flipped", "not a program"])
def test_a_damaged_entry_is_replaced(compiles, damage):
    compiles()
    (entry,) = entries()
    content = entry.read_bytes()
    if damage == "not a program":
        cache.write(entry.stem, b"whole, but nothing that loads")
    else:
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
        entry.write_bytes({"truncated": content[:-20], "empty": b"", "flipped": flipped}[damage])
    assert compiles() and not compiles()


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES])
def test_a_read_only_home_costs_only_time(compiles, monkeypatch, tmp_path, code):
    def refuse(*_, **__):  # Permissions would not stop root.
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as home:
        home.setattr(os, "mkdir", refuse)
        assert compiles() and compiles() and not list(tmp_path.iterdir())
    compiles()
    for name in ("utime", "replace"):
        monkeypatch.setattr(os, name, refuse)
    assert not compiles() and compiles((1.0, 2.0, 3.0)) and len(entries()) == 1


@pytest.mark.slow
def test_a_full_disk_costs_only_time_and_leaves_nothing(compiles):
    resource = pytest.importorskip("resource")
    code = "import numpy as np, resource, grr_jax as grr\n"
    code += f"resource.setrlimit({resource.RLIMIT_FSIZE}, (100, 100))\n"
    code += "print(grr.intercept(np.array([4.0, 0.0, 1.0])))"
    assert python("-B", "-c", code).stdout == "1.0\n" and entries() == []


def test_a_folder_that_others_can_write_to_is_not_read(compiles):
    compiles()
    cache.folder().chmod(0o777)
    assert cache.folder() is None and compiles()


def test_the_least_recently_used_make_room_and_other_files_stay(compiles, monkeypatch):
    compiles()
    (first,) = entries()
    (other := first.with_name("notes.txt")).touch()
    monkeypatch.setenv("GRR_JAX_CACHE_MB", str(2.6 * first.stat().st_size / 1e6))
    for length in range(3, 7):
        assert compiles(np.ones(length)) and not compiles()
    assert len(entries()) == 3 and first.exists() and other.exists()


def test_memory_holds_only_so_many(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(programs, "_MOST_IN_MEMORY", 3)
    with ThreadPoolExecutor(4) as pool:
        found = list(
            pool.map(lambda n: tripled(np.ones(n % 6, np.float32))["found"].sum(), range(24))
        )
    assert found == [3 * (n % 6) for n in range(24)] and len(programs._loaded) == 3


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_third_that_compiles_nothing(compiles):
    pair = [subprocess.Popen([sys.executable, "-c", JOB], stdout=subprocess.PIPE) for _ in range(2)]
    outputs = [process.communicate()[0].split() for process in pair]
    later = python("-c", JOB)
    slope, compiled = later.stdout.split()
    assert [output[0].decode() for output in outputs] == [slope, slope]
    assert (float(slope), compiled, later.stderr) == (pytest.approx(8), "0", "")
    assert {entry.suffix for entry in entries()} == {".program"}


@pytest.mark.slow
def test_an_entry_made_beside_jaxs_own_cache_holds_its_code(tmp_path):
    job = "import numpy as np; from grr_jax._calls.programs import program\n"
    job += "print(program(lambda x: 3 * x + 1)(np.arange(3)))"
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for folder in ("first", "second", "second"):
        env = os.environ | own | {"GRR_JAX_CACHE_DIR": str(tmp_path / folder)}
        assert python("-c", job, env=env).stdout == "[1 4 7]\n"
    assert list((tmp_path / "second").rglob("*.program")) and list((tmp_path / "jax").iterdir())


def test_there_is_no_cache_where_its_privacy_cannot_be_shown(compiles, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "geteuid")  # As on Windows.
    assert compiles() and compiles() and not list(tmp_path.iterdir())
