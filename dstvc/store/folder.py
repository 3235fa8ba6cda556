"""The files of a store: written so that a kill loses nothing, and checked when they are read.

A save goes into a new subgroup, and one write of the root's metadata then makes it the current
one. That takes no rename of a folder, which object stores lack.
"""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

from dstvc.errors import InputError, listed

FORMAT = 2

_ROOT = "zarr.json"
_NOUNS = {"fit": "a fit", "statistics": "statistics"}
_SAVE = re.compile(r"save-[0-9a-f]{16}")
_UNFINISHED_ROOT = re.compile(r"\.save-[0-9a-f]{16}\.json")

Result = TypeVar("Result")


class Folder:
    """A place for a store. Paths go to fsspec one at a time, as it takes lists for patterns."""

    def __init__(self, store: Any, storage_options: dict[str, Any] | None) -> None:
        if isinstance(store, fsspec.FSMap):
            self._fs, path = _unwrapped(store.fs, store.root)
            self._name = self._fs.unstrip_protocol(path)
        elif isinstance(store, DirFileSystem):
            self._fs, path = _unwrapped(store, "")
            self._name = self._fs.unstrip_protocol(path)
        elif isinstance(store, str | os.PathLike) and os.fspath(store):
            self._name = os.fspath(store)
            try:
                opened = fsspec.url_to_fs(self._name, **(storage_options or {}))
            except (ValueError, ImportError) as error:
                raise InputError(f"The store {self._name!r} cannot be opened: {error}") from error
            self._fs, path = _unwrapped(*opened)
        else:
            raise InputError(f"The store is {store!r}. Give a folder's path, or an fsspec URL.")
        self._path = path.rstrip("/")

    def write(self, kind: str, files: dict[str, bytes], provenance: dict[str, Any]) -> None:
        """Make the files of a Zarr group the current save, and remove earlier ones."""
        with self._naming("written"):
            entries, attributes = self._entries(), self._attributes()
            if attributes is None and all(map(_UNFINISHED_ROOT.fullmatch, entries)):
                # Marked as ours first, so that what a killed save leaves can be saved over.
                attributes = {"dstvc_format": FORMAT, "kind": kind, "current": None}
                self._set_root(attributes)
            attributes = self._replaceable(attributes, kind, entries)

            current, metadata = _fresh_name(), json.loads(files[_ROOT])
            files = {name: content for name, content in files.items() if name != _ROOT}
            metadata["attributes"]["files"] = {name: _digest(files[name]) for name in sorted(files)}
            manifest = json.dumps(metadata, indent=1).encode()
            self._each(lambda name: self._put(f"{current}/{name}", files[name]), files)
            self._put(f"{current}/{_ROOT}", manifest)
            ours = {"dstvc_format": FORMAT, "current": current, "sha256": _digest(manifest)}
            self._set_root(attributes | ours | provenance)
        for name in entries:
            if _SAVE.fullmatch(name) or _UNFINISHED_ROOT.fullmatch(name):
                with suppress(OSError):  # the save stands, and the next one tries again
                    self._remove(name)

    def read(self) -> tuple[str, dict[str, bytes]]:
        """Return the kind of the current save, and the files of its group."""
        with self._naming("read"):
            attributes = self._loadable()
            while True:
                try:
                    return attributes["kind"], self._files(attributes)
                except InputError:
                    # Another process may have saved meanwhile, and removed these files.
                    tried, attributes = attributes, self._loadable()
                    if attributes["current"] == tried["current"]:
                        raise

    def _replaceable(
        self, attributes: dict[str, Any] | None, kind: str, entries: list[str]
    ) -> dict[str, Any]:
        if attributes is None or "dstvc_format" not in attributes:
            raise InputError(
                f"{self._name!r} holds something that is not {_NOUNS[kind]} "
                f"({listed(entries, 5)}), so it is not overwritten. Choose another place, or "
                "remove it yourself."
            )
        self._check_format(attributes)
        if attributes["kind"] != kind and attributes.get("current") is not None:
            raise InputError(
                f"{self._name!r} holds {_NOUNS[attributes['kind']]}, which saving {_NOUNS[kind]} "
                "would overwrite. Choose another place, or remove it yourself."
            )
        return attributes | {"kind": kind}

    def _loadable(self) -> dict[str, Any]:
        attributes = self._attributes()
        if attributes is None:
            entries = self._entries()
            if not entries:
                raise InputError(f"There is no store at {self._name!r}. Check the path.")
            if any(map(_SAVE.fullmatch, entries)):
                raise self._damaged(_ROOT, "is missing or cut short")
        if attributes is None or "dstvc_format" not in attributes:
            raise InputError(
                f"{self._name!r} is not a store of dstvc. Give one that Fit.save or "
                "Statistics.save wrote; open data with xarray."
            )
        self._check_format(attributes)
        if attributes.get("current") is None:
            raise InputError(f"The first save to {self._name!r} never finished. Save again.")
        if not _SAVE.fullmatch(str(attributes["current"])):
            raise self._damaged(_ROOT, "names no save")
        return attributes

    def _check_format(self, attributes: dict[str, Any]) -> None:
        number = attributes["dstvc_format"]
        if isinstance(number, int) and number > FORMAT:
            raise InputError(
                f"{self._name!r} has the format {number}, and this version of dstvc knows formats "
                f"up to {FORMAT}. Upgrade dstvc."
            )
        if number not in range(1, FORMAT + 1) or str(attributes.get("kind")) not in _NOUNS:
            raise self._damaged(_ROOT, "has no valid format or kind")

    def _files(self, attributes: dict[str, Any]) -> dict[str, bytes]:
        """Zarr reads a lost chunk as fill values, so every file is held to its checksum."""

        def checked(name: str, digest: object) -> bytes:
            name = f"{attributes['current']}/{name}"
            content = self._get(name)
            if content is None or _digest(content) != digest:
                raise self._damaged(name, "is missing" if content is None else "fails its checksum")
            return content

        manifest = checked(_ROOT, attributes.get("sha256"))
        digests = json.loads(manifest)["attributes"]["files"]
        contents = self._each(lambda name: checked(name, digests[name]), digests)
        return {_ROOT: manifest} | dict(zip(digests, contents, strict=True))

    def _damaged(self, name: str, fault: str) -> InputError:
        return InputError(
            f"The store {self._name!r} is truncated or damaged: its file {name!r} {fault}. "
            "Copy the whole store again, or restore it from a backup."
        )

    def _attributes(self) -> dict[str, Any] | None:
        """Return the root's attributes, or None if it has no metadata that can be parsed."""
        try:
            return dict(json.loads(self._get(_ROOT) or b"")["attributes"])
        except (ValueError, KeyError, TypeError):
            return None

    def _set_root(self, attributes: dict[str, Any]) -> None:
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        content = json.dumps(metadata, indent=1).encode()
        if isinstance(self._fs, LocalFileSystem):
            draft = f".{_fresh_name()}.json"
            self._put(draft, content)
            os.replace(self._at(draft), self._at(_ROOT))
        else:
            self._put(_ROOT, content)

    def _entries(self) -> list[str]:
        """Return the names in the folder, or its own if it is a file."""
        self._fs.invalidate_cache()
        try:
            paths = [path.rstrip("/") for path in self._fs.ls(self._path, detail=False)]
        except FileNotFoundError:
            return []
        # An object store may list the empty object that stands for the folder.
        if self._path in paths and not self._fs.isfile(self._path):
            paths.remove(self._path)
        return sorted(path.rpartition("/")[2] for path in paths)

    def _get(self, name: str) -> bytes | None:
        try:
            return bytes(self._fs.cat_file(self._at(name)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError):
            return None

    def _put(self, name: str, content: bytes) -> None:
        # The asynchronous file systems are object stores, where this would make a bucket.
        if not self._fs.async_impl:
            self._fs.makedirs(self._at(name).rpartition("/")[0], exist_ok=True)
        self._fs.pipe_file(self._at(name), content)

    def _remove(self, name: str) -> None:
        self._fs.invalidate_cache()
        found = self._fs.find(self._at(name), withdirs=True, detail=True)
        folders = {path for path, entry in found.items() if entry["type"] == "directory"}
        self._each(self._fs.rm_file, found.keys() - folders)
        if not self._fs.async_impl:
            for path in sorted(folders, reverse=True):
                self._fs.rmdir(path)

    def _at(self, name: str) -> str:
        return f"{self._path}/{name}" if self._path else name

    def _each(self, function: Callable[[str], Result], names: Iterable[str]) -> list[Result]:
        if not self._fs.async_impl:
            return [function(name) for name in names]
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(function, names))

    @contextmanager
    def _naming(self, done: str) -> Iterator[None]:
        """Add the store to a file system's errors, which seldom name it."""
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError as error:
            raise InputError(f"The store {self._name!r} cannot be {done}: {error}") from error
        except Exception as error:
            error.add_note(f"The store {self._name!r} could not be {done}.")
            raise


def _unwrapped(fs: Any, path: str) -> tuple[Any, str]:
    """Return the file system below any that only pass calls on. They all pose as object stores."""
    if isinstance(fs, DirFileSystem):
        return _unwrapped(fs.fs, f"{fs.path.rstrip('/')}/{path}" if fs.path else path)
    if isinstance(fs, AsyncFileSystemWrapper):
        return _unwrapped(fs.sync_fs, path)
    return fs, path


def _fresh_name() -> str:
    return f"save-{secrets.token_hex(8)}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
