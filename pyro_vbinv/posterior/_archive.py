"""The container of every saved file: a zip of a JSON header and arrays. See docs/format.md."""

from __future__ import annotations

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from ..operators import ordinary_tensors
from ..solvers import budget

VERSION = 2
_T = TypeVar("_T")


class _Refusal(ValueError):
    """The file is sound, but is not one that was asked for."""


def _map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, Tensor | np.ndarray):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: _map_arrays(function, item) for key, item in tree.items()}
    return (
        [_map_arrays(function, item) for item in tree] if isinstance(tree, list | tuple) else tree
    )


def tensors_in(tree: Any) -> Any:
    """The tree as it is read back from a file."""
    return _map_arrays(torch.as_tensor, tree)


def count_numbers(tree: Any) -> int:
    """How many the tree's arrays hold."""
    sizes: list[int] = []
    _map_arrays(lambda array: sizes.append(math.prod(array.shape)), tree)
    return sum(sizes)


def _checksum(content: Any, arrays: Mapping[str, np.ndarray]) -> int:
    """Ties the header to the arrays. The zip's own sums cover each member alone."""
    total = zlib.crc32(json.dumps(content, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        total = zlib.crc32(f"{name}{array.shape}{little.dtype.str}".encode(), total)
        total = zlib.crc32(little.reshape(-1).view(np.uint8).data, total)
    return total


def _write(file: IO[bytes], kind: str, content: Any) -> None:
    arrays: dict[str, Any] = {}

    def extract(value: Any) -> Any:
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        return {"$array": name}

    content = json.loads(json.dumps(_map_arrays(extract, content), default=lambda n: n.item()))
    header = {"format": f"pyro-vbinv {kind}", "version": VERSION, "content": content}
    text = json.dumps({**header, "checksum": _checksum(content, arrays)})
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def to_bytes(kind: str, content: Any) -> bytes:
    _write(file := io.BytesIO(), kind, content)
    return file.getvalue()


def write_archive(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """Save a tree of JSON values and arrays. The file appears whole or not at all."""
    target = Path(os.path.realpath(os.fsdecode(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {path}: it is not a regular file. Name one.")
    temporary = target.with_name(
        f".{uuid.uuid4().hex}.tmp"
    )  # the target's name may be at the limit
    try:
        # Until it has the mode of the file that it replaces, nobody else may open it.
        opener = partial(os.open, mode=0o600 if target.exists() else 0o666)
        with open(temporary, "xb", opener=opener) as file:
            _write(file, kind, content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError, AttributeError):  # no such file, or a system without groups
            os.chown(temporary, -1, target.stat().st_gid)
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str], kind: str, decode: Callable[[Any], _T]) -> _T:
    """Load what `write_archive` saved, and build an object from it."""
    with open(path, "rb") as file:
        return _read(file, str(path), kind, decode)


def from_bytes(data: bytes, kind: str, decode: Callable[[Any], _T]) -> _T:
    return _read(io.BytesIO(data), "The pickle", kind, decode)


def _read(file: IO[bytes], label: str, kind: str, decode: Callable[[Any], _T]) -> _T:
    if file.read(2) != b"PK":
        raise ValueError(f"{label} is empty or is not a pyro-vbinv {kind} file.")
    try:
        with zipfile.ZipFile(file) as archive, ordinary_tensors():
            _check_sizes(archive, file.seek(0, os.SEEK_END))
            named = "header.npy" in archive.namelist()
            header = json.loads(_array(archive, "header").tobytes()) if named else {}
            _check_header(header, label, kind)
            arrays: dict[str, np.ndarray] = {}
            content = _restore(header["content"], archive, arrays)
            if "checksum" in header and header["checksum"] != _checksum(header["content"], arrays):
                raise ValueError("its parts do not belong together")
            return decode(content)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:  # whatever a damaged file makes zip, JSON, NumPy or torch raise
        raise ValueError(
            f"{label} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error


def _check_sizes(archive: zipfile.ZipFile, length: int) -> None:
    members = archive.infolist()
    stored = sum(m.file_size for m in members if m.compress_type == zipfile.ZIP_STORED)
    # Deflate, which a user may have applied, packs at most about a thousandfold.
    if stored > length or sum(m.file_size for m in members) > min(1100 * length, length + budget()):
        raise ValueError("it claims to hold more than it can")


def _check_header(header: Mapping[str, Any], label: str, kind: str) -> None:
    if header.get("format") != f"pyro-vbinv {kind}":
        found = f"; it is a {header['format']} file" if "format" in header else ""
        raise _Refusal(f"{label} is not a pyro-vbinv {kind} file{found}.")
    if type(version := header["version"]) is not int or version < 1:
        raise ValueError(f"there is no format version {version!r}")
    if version > VERSION:
        raise _Refusal(
            f"{label} has format version {version}, newer than this release's {VERSION}. "
            "Upgrade pyro-vbinv to read it."
        )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """A member, once its own header is seen to claim no more than it holds."""
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise ValueError(f"{name} does not hold the array of shape {shape} that it claims")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _restore(tree: Any, archive: zipfile.ZipFile, arrays: dict[str, np.ndarray]) -> Any:
    """The tree with tensors in place of their names; `arrays` collects them."""
    if isinstance(tree, list):
        return [_restore(item, archive, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if tree.keys() != {"$array"}:
        return {key: _restore(item, archive, arrays) for key, item in tree.items()}
    if (name := tree["$array"]) in arrays:
        raise ValueError(f"{name} is used twice")
    array = _array(archive, name)
    arrays[name] = array = array.astype(array.dtype.newbyteorder("="), order="C", copy=False)
    return torch.from_numpy(array)
