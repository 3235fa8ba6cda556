import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.dirfs import DirFileSystem

import dstvc
from dstvc.store.folder import Folder
from tests.store.panels import MODEL, panel


@pytest.fixture(scope="module")
def statistics():
    return dstvc.accumulate(panel(), **MODEL)


@pytest.fixture(scope="module")
def old(statistics):
    return statistics.fit(terms="LM")


@pytest.fixture(scope="module")
def new(statistics):
    return statistics.fit(terms="S")


@pytest.fixture(scope="module")
def original(old, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "fit.zarr"
    old.save(path)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "fit.zarr")


def contents(path):
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return {file: file.read_bytes() for file in files}


def edit_root(store, **changes):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"] |= changes
    (store / "zarr.json").write_text(json.dumps(metadata))


def die_at_write(patch, number):
    """Stop a save halfway through a file. Nothing in a save cleans up, so this is a kill."""
    put, calls = Folder._put, []

    def dying(self, name, content):
        calls.append(name)
        put(self, name, content if len(calls) != number else content[: len(content) // 2])
        if len(calls) == number:
            raise KeyboardInterrupt

    patch.setattr(Folder, "_put", dying)
    return calls


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_store_without_a_warning(new, tmp_path):
    new.save(tmp_path / "fit.zarr")
    tree = xr.open_datatree(tmp_path / "fit.zarr", engine="zarr", consolidated=False).load()
    assert (tree.attrs["dstvc_format"], tree.attrs["kind"]) == (2, "fit")
    assert tree.attrs["versions"]["dstvc"] == dstvc.__version__
    assert abs(np.datetime64(tree.attrs["saved"][:19]) - np.datetime64("now")).astype(int) < 600
    fixed = tree[tree.attrs["current"]]["fixed"]
    assert fixed["estimate"].sel(covariate="x") == new.fixed.loc["x", "estimate"]


def test_a_save_replaces_the_earlier_one_and_keeps_what_the_user_added(store, new):
    (store / "notes.txt").write_text("mine")
    zarr.open_group(store).attrs["author"] = "me"
    new.save(store)
    assert dstvc.load(store).bic == new.bic
    assert len(list(store.glob("save-*"))) == 1
    assert (store / "notes.txt").read_text() == "mine"
    assert zarr.open_group(store).attrs["author"] == "me"


def test_a_store_may_be_a_url_a_mapper_or_an_empty_folder(old, new, tmp_path):
    url = f"memory://{tmp_path.name}/fit.zarr"
    for store in url, fsspec.get_mapper(url + "2"), tmp_path, f"file://{tmp_path}/":
        for fit in old, new:
            fit.save(store)
        assert dstvc.load(store).bic == new.bic
    assert len(fsspec.filesystem("memory").ls(url)) == 2
    fsspec.filesystem("memory").rm(f"/{tmp_path.name}", recursive=True)


def test_a_zipped_store_loads(original, old, tmp_path):
    archive = shutil.make_archive(tmp_path / "fit", "zip", original)
    assert dstvc.load(f"zip::{archive}").bic == old.bic


def test_a_path_is_no_pattern(store, old, new):
    odd = store.with_name("[f]i*.zarr")
    before = contents(store)
    for fit in old, new:
        fit.save(odd)
    assert dstvc.load(odd).bic == new.bic
    assert contents(store) == before


def test_a_save_cut_off_at_any_write_leaves_the_earlier_one(store, monkeypatch):
    folder = Folder(store, None)
    earlier = folder.read()
    files = {"zarr.json": b'{"attributes": {}}', "a/zarr.json": b"{}", "a/c.0": b"1234"}
    for number in range(1, len(files) + 2):
        with monkeypatch.context() as patch:
            die_at_write(patch, number)
            with pytest.raises(KeyboardInterrupt):
                folder.write("fit", files, {})
        assert folder.read() == earlier
    with monkeypatch.context() as patch:
        calls = die_at_write(patch, 0)
        folder.write("fit", files, {})
    assert len(calls) == number
    assert folder.read()[1]["a/c.0"] == b"1234"
    assert len(os.listdir(store)) == 2


def test_a_process_killed_while_saving_leaves_the_earlier_fit(store, old, new, tmp_path):
    new.save(tmp_path / "new.zarr")
    script = """
import os, signal, sys, dstvc
fit, opened = dstvc.load(sys.argv[1]), []
def watch(event, arguments):
    if event == "open" and str(arguments[0]).startswith(sys.argv[2]):
        opened.append(arguments[0])
        if len(opened) == 30:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
fit.save(sys.argv[2])
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "new.zarr", store])
    assert done.returncode == -signal.SIGKILL
    assert len(list(store.glob("save-*"))) == 2
    assert dstvc.load(store).bic == old.bic != new.bic


@pytest.mark.parametrize(("write", "message"), [(1, "not a store"), (9, "never finished")])
def test_a_first_save_that_was_cut_off_can_be_repeated(old, tmp_path, monkeypatch, write, message):
    with monkeypatch.context() as patch:
        die_at_write(patch, write)
        with pytest.raises(KeyboardInterrupt):
            old.save(tmp_path)
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.load(tmp_path)
    old.save(tmp_path)
    assert dstvc.load(tmp_path).bic == old.bic
    assert len(os.listdir(tmp_path)) == 2


def test_a_load_that_a_save_overtakes_gives_the_new_fit(store, new, monkeypatch):
    files = Folder._files

    def overtaken(self, attributes):
        monkeypatch.setattr(Folder, "_files", files)
        new.save(store)
        return files(self, attributes)

    monkeypatch.setattr(Folder, "_files", overtaken)
    assert dstvc.load(store).bic == new.bic


FOREIGN = {
    "file": lambda path: path.write_text("thesis"),
    "folder": lambda path: (path.mkdir(), (path / ".hidden").write_text("thesis")),
    "zarr 2": lambda path: panel()[["y"]].to_zarr(path, zarr_format=2, consolidated=False),
    "zarr 3": lambda path: panel()[["y"]].to_zarr(path, zarr_format=3, consolidated=False),
    "array": lambda path: zarr.create_array(path, data=np.arange(3)),
    "broken": lambda path: (path.mkdir(), (path / "zarr.json").write_text("[1, ")),
}


@pytest.mark.parametrize("make", FOREIGN.values(), ids=FOREIGN)
def test_what_is_not_a_fit_is_neither_loaded_nor_overwritten(old, tmp_path, make):
    path = tmp_path / "theirs"
    make(path)
    before = contents(path)
    with pytest.raises(dstvc.InputError, match=r"theirs.*not a fit.*not overwritten"):
        old.save(path)
    with pytest.raises(dstvc.InputError, match=r"theirs.*not a store of dstvc"):
        dstvc.load(path)
    assert contents(path) == before


def test_fits_and_statistics_do_not_overwrite_each_other(store, statistics, old, tmp_path):
    with pytest.raises(dstvc.InputError, match="holds a fit"):
        statistics.save(store)
    statistics.save(tmp_path / "statistics.zarr")
    with pytest.raises(dstvc.InputError, match="holds statistics"):
        old.save(tmp_path / "statistics.zarr")


def test_a_newer_format_is_neither_loaded_nor_overwritten(store, new):
    edit_root(store, dstvc_format=3, kind="something new")
    before = contents(store)
    for action in dstvc.load, new.save:
        with pytest.raises(dstvc.InputError, match=r"format 3.*Upgrade dstvc"):
            action(store)
    assert contents(store) == before


def test_any_file_that_is_lost_or_cut_short_is_named(store):
    for file, content in contents(store).items():
        for damage in Path.unlink, lambda file: file.write_bytes(content[:-1]):  # noqa: B023
            damage(file)
            with pytest.raises(dstvc.InputError, match="truncated or damaged") as caught:
                dstvc.load(store)
            assert repr(str(file.relative_to(store))) in str(caught.value)
            assert str(store) in str(caught.value)
        file.write_bytes(content)


@pytest.mark.parametrize(
    "changes", [{"current": "../other"}, {"kind": []}, {"dstvc_format": "1"}, {"sha256": None}]
)
def test_a_root_with_wrong_attributes_is_damaged(store, changes):
    edit_root(store, **changes)
    with pytest.raises(dstvc.InputError, match="damaged"):
        dstvc.load(store)


@pytest.mark.parametrize(
    ("store", "message"),
    [
        ("nowhere.zarr", "no store at 'nowhere.zarr'"),
        ("nosuch://fit.zarr", "nosuch://fit.zarr.*Protocol not known"),
        (None, "Give a folder"),
        ("", "Give a folder"),
    ],
)
def test_a_wrong_place_is_an_error_that_names_it(store, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.load(store)


def below(folder):
    return DirFileSystem(str(folder), fsspec.filesystem("file"))


WRAPPED = {
    "a mapper": lambda root: below(root).get_mapper("a/fit.zarr"),
    "a mapper of the root": lambda root: below(root / "a/fit.zarr").get_mapper(),
    "the file system": lambda root: below(root / "a/fit.zarr"),
    "one in another": lambda root: DirFileSystem("a", below(root)).get_mapper("fit.zarr"),
    "asynchronous": lambda root: AsyncFileSystemWrapper(below(root)).get_mapper("a/fit.zarr"),
    "cached": lambda root: f"simplecache::file://{root}/a/fit.zarr",
}


@pytest.mark.parametrize("wrap", WRAPPED.values(), ids=WRAPPED)
def test_a_local_folder_behind_another_file_system_is_saved_to_and_over(wrap, old, new, tmp_path):
    for fit in old, new:
        fit.save(wrap(tmp_path))
        assert dstvc.load(wrap(tmp_path)).bic == dstvc.load(tmp_path / "a/fit.zarr").bic == fit.bic
    assert len(list((tmp_path / "a/fit.zarr").iterdir())) == 2
