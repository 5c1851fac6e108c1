"""scikit-build-core's build backend, except that a missing build tool is no error.

Its own fall-back, in `pyproject.toml`, covers a build that fails but not one that cannot start.
That happens without build isolation, where nothing installs CMake or Ninja.
"""

import sys
from collections.abc import Callable
from typing import Any

from scikit_build_core import build
from scikit_build_core.errors import NotFoundError


def _with_fall_back(hook: Callable[..., str]) -> Callable[..., str]:
    def run(directory: str, config_settings: Any = None, *others: Any, **options: Any) -> str:
        try:
            return hook(directory, config_settings, *others, **options)
        except NotFoundError as error:
            print(f"{error}. grr_jax will rank with portable JAX.", file=sys.stderr)
            without_kernel = {**(config_settings or {}), "wheel.cmake": "false"}
            return hook(directory, without_kernel, *others, **options)

    return run


build_wheel = _with_fall_back(build.build_wheel)
build_editable = _with_fall_back(build.build_editable)
build_sdist = build.build_sdist
get_requires_for_build_wheel = build.get_requires_for_build_wheel
get_requires_for_build_editable = build.get_requires_for_build_editable
get_requires_for_build_sdist = build.get_requires_for_build_sdist
