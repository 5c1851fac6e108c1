"""Compiles every program for an NVIDIA H100, on a machine that has none, and checks the result.

It installs XLA's CUDA compiler in a folder of its own, and exits with 1 if a check fails. For a TPU
the programs are only lowered, and searched for the float64 operations that a TPU lacks.

    python benchmarks/compile_for_devices.py [PART OF A PROGRAM'S NAME ...]
"""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

_CHECKS = Path(__file__).with_name("device_checks.py")


def _installed_compiler() -> Path:
    """The folder, which is beside the environment's packages and not among them."""
    jax = version("jaxlib")
    folder = Path(sys.prefix, f"cuda-compiler-{jax}")
    if not (folder / "complete").exists():
        plugin = [f"jax-cuda13-plugin=={jax}", f"jax-cuda13-pjrt=={jax}"]
        ptxas = ["nvidia-cuda-nvcc==13.0.*", "nvidia-nvvm==13.0.*"]
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--upgrade"]
        subprocess.run([*pip, "--target", folder, *plugin, *ptxas], check=True)
        (folder / "complete").touch()
    return folder


def _without_network() -> list[str]:
    """The prefix of a command that is to have no network, where that is allowed."""
    prefix = ["unshare", "-n"]
    is_allowed = shutil.which("unshare") and not subprocess.call(
        [*prefix, "true"], stderr=subprocess.DEVNULL
    )
    return prefix if is_allowed else []


def main() -> int:
    folder = _installed_compiler()
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "JAX_PLATFORMS": "cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={folder / 'nvidia' / 'cu13'}",
    }
    command = [*_without_network(), sys.executable, str(_CHECKS), *sys.argv[1:]]
    runs = [subprocess.Popen(command, env=environment | {"JAX_ENABLE_X64": on}) for on in "01"]
    return max(abs(run.wait()) for run in runs)


if __name__ == "__main__":
    sys.exit(main())
