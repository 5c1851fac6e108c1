"""Writing an output whole or not at all."""

import io
import os
import shutil
from pathlib import Path
from typing import Any

from grr_jax._support.text import quoted


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not target.is_file():  # A pipe or a device has nothing to keep.
        target.write_bytes(content)
        return
    if target.exists():
        target.open("ab").close()  # A file that may not be written may not be replaced either.
    unfinished = target.with_name(f".grr-jax-{os.urandom(8).hex()}")
    try:
        with unfinished.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, unfinished)
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def write_whole(path: str | Path, content: bytes) -> None:
    """Writes beside the file and then renames, so a failure leaves what was there."""
    try:
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise OSError(f"Cannot write {quoted(str(path), 200)}: {error.strerror}.") from error


def save_figure(figure: Any, path: str | Path) -> None:
    """In the format that the name's ending gives."""
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=110)
    write_whole(path, image.getvalue())
