"""The container of every saved file: a zip of a JSON header and arrays. See docs/format.md.

A file's content is a tree of dicts and lists, whose leaves are JSON values and arrays. Its `kind`,
such as "posterior" or "stream", says what the tree describes. Reading never unpickles anything,
and checks each size that the file claims before it allocates memory.
"""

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

VERSION = 3
_MAX_COMPRESSION = 1100  # A user may deflate a file, which shrinks it about a thousandfold at most.
_T = TypeVar("_T")


class _Refusal(ValueError):
    """The file is of another kind or of a newer version, so it must not be reported as damaged."""


def _map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return the tree with `function` applied to each array, and with lists in place of tuples."""
    if isinstance(tree, Tensor | np.ndarray):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: _map_arrays(function, item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return [_map_arrays(function, item) for item in tree]
    return tree


def tensors_in(tree: Any) -> Any:
    """Return the tree with all its arrays as tensors, as it would be read back from a file."""
    return _map_arrays(torch.as_tensor, tree)


def count_numbers(tree: Any) -> int:
    """Return the total number of elements in the tree's arrays."""
    sizes: list[int] = []
    _map_arrays(lambda array: sizes.append(math.prod(array.shape)), tree)
    return sum(sizes)


def _checksum(content: Any, arrays: Mapping[str, np.ndarray]) -> int:
    """Return one CRC-32 of the content and its arrays, which shows that they belong together.

    The zip's own checksums cover each member alone. The arrays enter in little-endian order, so
    that all machines agree.
    """
    total = zlib.crc32(json.dumps(content, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        total = zlib.crc32(f"{name}{array.shape}{little.dtype.str}".encode(), total)
        total = zlib.crc32(little.reshape(-1).view(np.uint8).data, total)
    return total


def _write(file: IO[bytes], kind: str, content: Any) -> None:
    """Write each array as a member of the zip, and the rest of the tree as its JSON header."""
    arrays: dict[str, Any] = {}

    def extract(value: Any) -> Any:
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        return {"$array": name}

    content = _map_arrays(extract, content)
    # The checksum must be that of the content as it will be read, so it goes through JSON first.
    content = json.loads(json.dumps(content, default=lambda scalar: scalar.item()))
    header = {"format": f"pyro-vbinv {kind}", "version": VERSION, "content": content}
    text = json.dumps({**header, "checksum": _checksum(content, arrays)})
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def to_bytes(kind: str, content: Any) -> bytes:
    """Return the bytes of the file that `write_archive` would write."""
    file = io.BytesIO()
    _write(file, kind, content)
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
    # The temporary name does not extend the target's, which may already be as long as is allowed.
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Until it has the mode of the file that it replaces, nobody else may open it.
        opener = partial(os.open, mode=0o600 if target.exists() else 0o666)
        with open(temporary, "xb", opener=opener) as file:
            _write(file, kind, content)
            file.flush()
            os.fsync(file.fileno())
        # There may be no file to replace, and the system may have no groups.
        with suppress(OSError, AttributeError):
            os.chown(temporary, -1, target.stat().st_gid)
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str], kind: str, decode: Callable[[Any], _T]) -> _T:
    """Load what `write_archive` saved, and return the object that `decode` builds from it."""
    with open(path, "rb") as file:
        return _read(file, str(path), kind, decode)


def from_bytes(data: bytes, kind: str, decode: Callable[[Any], _T]) -> _T:
    """Do as `read_archive` does, for the result of `to_bytes`."""
    return _read(io.BytesIO(data), "The pickle", kind, decode)


def _read(file: IO[bytes], label: str, kind: str, decode: Callable[[Any], _T]) -> _T:
    """Check and decode an open file. Any fault is a `ValueError` that calls the file `label`."""
    if file.read(2) != b"PK":
        raise ValueError(f"{label} is empty or is not a pyro-vbinv {kind} file.")
    try:
        with zipfile.ZipFile(file) as archive, ordinary_tensors():
            _check_sizes(archive, file.seek(0, os.SEEK_END))
            has_header = "header.npy" in archive.namelist()
            header = json.loads(_array(archive, "header").tobytes()) if has_header else {}
            _check_header(header, label, kind)
            arrays: dict[str, np.ndarray] = {}
            content = _restore(header["content"], archive, arrays)
            if "checksum" in header and header["checksum"] != _checksum(header["content"], arrays):
                raise ValueError("its parts do not belong together")
            return decode(content)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:  # Damage can make zip, JSON, NumPy or torch raise almost anything.
        raise ValueError(
            f"{label} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error


def _check_sizes(archive: zipfile.ZipFile, length: int) -> None:
    """Refuse a zip whose members claim more bytes than its `length`, or the memory, allows."""
    members = archive.infolist()
    uncompressed = sum(m.file_size for m in members if m.compress_type == zipfile.ZIP_STORED)
    total = sum(m.file_size for m in members)
    if uncompressed > length or total > min(_MAX_COMPRESSION * length, length + budget()):
        raise ValueError("it claims to hold more than it can")


def _check_header(header: Mapping[str, Any], label: str, kind: str) -> None:
    """Refuse a file of another kind, or of a version that this release cannot read."""
    if header.get("format") != f"pyro-vbinv {kind}":
        actual = f"; it is a {header['format']} file" if "format" in header else ""
        raise _Refusal(f"{label} is not a pyro-vbinv {kind} file{actual}.")
    version = header["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"there is no format version {version!r}")
    if version > VERSION:
        raise _Refusal(
            f"{label} has format version {version}, newer than this release's {VERSION}. "
            "Upgrade pyro-vbinv to read it."
        )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array, after checking that the shape which it claims agrees with its size."""
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        if npy.read_magic(member) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(member)
        else:
            shape, _, dtype = npy.read_array_header_2_0(member)
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise ValueError(f"{name} does not hold the array of shape {shape} that it claims")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _restore(tree: Any, archive: zipfile.ZipFile, arrays: dict[str, np.ndarray]) -> Any:
    """Return the tree with a tensor for each reference to an array, and add those to `arrays`."""
    if isinstance(tree, list):
        return [_restore(item, archive, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if tree.keys() != {"$array"}:
        return {key: _restore(item, archive, arrays) for key, item in tree.items()}
    name = tree["$array"]
    if name in arrays:
        raise ValueError(f"{name} is used twice")
    array = _array(archive, name)
    array = array.astype(array.dtype.newbyteorder("="), order="C", copy=False)
    arrays[name] = array
    return torch.from_numpy(array)
