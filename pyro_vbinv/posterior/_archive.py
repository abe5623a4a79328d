"""The container of every saved file: a zip of a JSON header and arrays. See docs/format.md."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

VERSION = 2
_T = TypeVar("_T")


def write_archive(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """Save a tree of JSON values and arrays. The file appears whole or not at all."""
    arrays: dict[str, Any] = {}

    def extract(value: Any) -> Any:
        if not isinstance(value, Tensor | np.ndarray):
            return value.item()  # a NumPy scalar
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        return {"$array": name}

    header = {"format": f"pyro-vbinv {kind}", "version": VERSION, "content": content}
    text = json.dumps(header, default=extract)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str], kind: str, decode: Callable[[Any], _T]) -> _T:
    """Load what `write_archive` saved, and build an object from it."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is empty or is not a pyro-vbinv {kind} file.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                text = archive["header"].tobytes() if "header" in archive else b"{}"
                header = json.loads(text)
                if header.get("format") == f"pyro-vbinv {kind}" and header["version"] <= VERSION:
                    return decode(
                        json.loads(text, object_hook=lambda o: _restore(archive, o))["content"]
                    )
        except (
            zipfile.BadZipFile,
            OSError,
            EOFError,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy it again, or save it anew."
            ) from error
    if header.get("format") != f"pyro-vbinv {kind}":
        found = f"; it is a {header['format']} file" if "format" in header else ""
        raise ValueError(f"{path} is not a pyro-vbinv {kind} file{found}.")
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release's {VERSION}. "
        "Upgrade pyro-vbinv to read it."
    )


def _restore(archive: Any, value: dict[str, Any]) -> Any:
    if value.keys() != {"$array"}:
        return value
    array = archive[value["$array"]]
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
