"""The cache of compiled code on disk."""

import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from bayesmf.inference.levels import laplace
from bayesmf.runtime import disk
from bayesmf.runtime.compiling import compiled

FIT = """
import json, jax, bayesmf as bmf
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
settings, y = dict(jax.config.values), bmf.simulate((20, 3, 2), factors=None, missing=0.1).y
model = bmf.MatrixFactorModel(factors=None, trends=None, noise_lags=0, season=4)
mean = model.fit(y, draws=5, warmup=0, chains=1, progress=False).forecast(1).mean()
assert settings == jax.config.values
print(json.dumps([sum("backend_compile" in event for event in seen), mean.values.tolist()]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_kept(description="entry"):
    return disk.fetch(description, lambda: "made again") != "made again"


def test_a_new_process_compiles_nothing_and_draws_the_same(folder):
    def run(_=None):
        done = subprocess.run([sys.executable, "-c", FIT], capture_output=True, text=True)
        assert not done.stderr
        return json.loads(done.stdout)

    with ThreadPoolExecutor(2) as pool:
        first, beside = pool.map(run, range(2))
    assert first[0] + beside[0] > 0
    assert run() == [0, first[1]] == [0, beside[1]]


def test_results_of_loaded_code_can_be_differentiated(folder):
    metric = laplace.Metric({}, 2 * np.eye(3))
    compiled(laplace.offset)(np.ones(3), metric)
    (path,) = folder.iterdir()
    written = path.stat().st_ino
    loaded = compiled(laplace.offset)(np.ones(3), metric)
    assert path.stat().st_ino == written
    with jax.enable_x64(True):
        assert jax.jit(jax.grad(lambda z: (metric.core @ z).sum()))(loaded).tolist() == [2, 2, 2]


BESIDE_JAX = """
import os, pathlib, numpy as np
from bayesmf.inference.levels import laplace
from bayesmf.runtime import disk
from bayesmf.runtime.compiling import compiled
import jax

def entries_after_a_run():
    jax.clear_caches()
    assert compiled(laplace.offset)(np.ones(3), laplace.Metric({}, 2 * np.eye(3))).tolist() == [2, 2, 2]
    return list(pathlib.Path(os.environ[disk.VARIABLE]).iterdir())

entries_after_a_run()[0].unlink()
assert not entries_after_a_run(), "code from JAX's cache was kept"
disk.JAX_CACHE_HIT = "unnoticed"
assert entries_after_a_run()
entries_after_a_run()
"""


def test_code_from_the_cache_of_jax_is_not_kept_and_would_do_no_harm(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    done = subprocess.run([sys.executable, "-c", BESIDE_JAX], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_code_that_loads_but_does_not_run_is_made_again_once_and_mended(folder):
    built = []

    def build(size=3):
        built.append(size)
        return "first", jax.jit(lambda x: x + 1).lower(np.zeros(size, np.int32)).compile()

    disk.fetch("entry", lambda: build(2))
    run = disk.fetch("entry", build)[1]
    with ThreadPoolExecutor(4) as pool:
        assert np.array(list(pool.map(run, np.zeros((4, 3), np.int32)))).sum() == 12
    assert disk.fetch("entry", build)[1](np.zeros(3, np.int32)).sum() == 3
    with pytest.raises(TypeError):
        run(np.zeros(4, np.int32))
    assert built == [2, 3]


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_stray_files_beside_the_modules_change_nothing(tmp_path):
    (module := tmp_path / "model.py").write_text("rank = 1")
    before = disk._hash_of_modules(tmp_path)
    (tmp_path / ".#model.py").symlink_to("someone@somewhere.123")
    (tmp_path / "moved.py").symlink_to("absent.py")
    (tmp_path / "loop.py").symlink_to("loop.py")
    (tmp_path / "._model.py").write_text("attributes")
    (tmp_path / "folder.py").mkdir()
    os.mkfifo(tmp_path / "pipe.py")
    assert disk._hash_of_modules(tmp_path) == before
    module.write_text("rank = 2")
    assert disk._hash_of_modules(tmp_path) != before


class Multiplier:
    def __init__(self, factor):
        self.factor = factor

    def times(self, values):
        return self.factor * values

    times.__module__ = "bayesmf.example"


def test_a_method_is_not_kept_since_it_depends_on_its_object(folder):
    assert [compiled(Multiplier(factor).times)(np.ones(())) for factor in (2, 3)] == [2, 3]


def test_a_damaged_entry_is_made_again_and_mended(folder):
    disk.fetch("entry", lambda: "kept")
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-3], whole.replace(b"kept", b"kepT")):
        path.write_bytes(damaged)
        assert disk.fetch("entry", lambda: "kept") == "kept"
        assert path.read_bytes() == whole


def test_other_versions_and_settings_have_entries_of_their_own(folder, monkeypatch):
    disk.fetch("entry", lambda: "kept")
    assert is_kept()
    assert not is_kept("another entry")
    with jax.default_matmul_precision("highest"):
        assert not is_kept()
    monkeypatch.setattr(disk, "_machine", lambda: "another processor")
    assert not is_kept()


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_nothing_is_loaded_that_another_user_could_have_written(folder):
    disk.fetch("entry", lambda: "kept")
    (path,) = folder.iterdir()
    assert [stat.S_IMODE(own.stat().st_mode) for own in (folder, path)] == [0o700, 0o600]
    folder.chmod(0o777)
    assert not is_kept()
    folder.chmod(0o700)
    assert is_kept()
    path.chmod(0o666)
    assert not is_kept()


@pytest.mark.parametrize("place", ["off", "file/cache"])
def test_a_cache_that_is_off_or_cannot_be_made_keeps_nothing(place, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(disk.VARIABLE, place)
    assert disk.fetch("entry", lambda: "made") == "made"
    assert not is_kept()
    assert os.listdir() == ["file"]


def test_a_full_disk_stops_nothing_and_leaves_nothing(folder, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    assert disk.fetch("entry", lambda: "made") == "made"
    assert not list(folder.iterdir())


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2500)
    for name in ("used", "unused"):
        disk.fetch(name, lambda: bytes(1000))
    (folder / "notes.txt").write_bytes(bytes(5000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert is_kept("used")
    disk.fetch("new", lambda: bytes(1000))
    assert [is_kept(name) for name in ("used", "new", "unused")] == [True, True, False]
    assert (folder / "notes.txt").exists()
