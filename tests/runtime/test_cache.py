"""The folder of compiled code stays small, and loses the entries that were cut off."""

import os
import subprocess
import sys
import zlib

import pytest

from ctmc.runtime import cache


def test_the_entries_used_longest_ago_go_first(tmp_path, monkeypatch):
    (folder := tmp_path / "ctmc").mkdir()
    entry = zlib.compress(b"code")
    for name, used in (("old-cache", 100), ("used-cache", 300), ("new-cache", 200), ("other", 1)):
        (folder / name).write_bytes(entry)
        os.utime(folder / name, (used, 1))
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(cache, "_MOST_BYTES", 2 * len(entry))
    cache.keep_compiled_code()
    assert sorted(os.listdir(folder)) == ["new-cache", "other", "tidied", "used-cache"]


@pytest.mark.slow
def test_an_entry_that_was_cut_off_is_replaced_without_a_warning(tmp_path):
    script = (
        "from ctmc.runtime.cache import keep_compiled_code\nkeep_compiled_code()\n"
        "import jax\njax.jit(lambda x: x + 1)(1.0)"
    )
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del variables["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    subprocess.run(command, env=variables, check=True)
    (entry,) = tmp_path.glob("ctmc/*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    subprocess.run(command, env=variables, check=True)
    assert entry.stat().st_size > 100
