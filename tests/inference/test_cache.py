import os
import subprocess
import sys
import zlib

import pytest

from jfbayes.inference import cache

PROGRAM = """
import jax
from jfbayes.inference.cache import use_disk_cache
use_disk_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: x + 1)(1.0)
"""


@pytest.mark.long
def test_a_cache_in_the_home_folder_replaces_an_entry_that_was_cut_short(tmp_path):
    def run():
        settings = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path), "JFBAYES_CACHE": "~/compiled"}
        subprocess.run(
            [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM], env=os.environ | settings, check=True
        )

    run()
    (entry,) = (tmp_path / "compiled").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert entry.stat().st_size > 100


def test_the_folder_is_made_again_if_it_was_cleared_away(tmp_path):
    program = PROGRAM + "import os, shutil\nshutil.rmtree(os.environ['JFBAYES_CACHE'])\njax.jit(lambda x: x * 2)(1.0)"
    settings = os.environ | {"JFBAYES_CACHE": str(tmp_path / "compiled")}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], env=settings, check=True)
    assert len(list((tmp_path / "compiled").glob("*lambda*-cache"))) == 1


def test_whole_entries_stay_whichever_compressor_wrote_them(tmp_path):
    zstd = bytes.fromhex("28b52ffd2001090000") + b"x"  # A frame of one raw byte.
    contents = [zlib.compress(b"x"), zstd, b"", b"rubbish"]
    files = [tmp_path / f"jit_f-{str(digit) * 64}-cache" for digit in range(4)]
    for file, content in zip(files, contents, strict=True):
        file.write_bytes(content)
    cache.tidy(tmp_path, 1000)
    assert [file.exists() for file in files] == [True, True, False, False]


def test_the_entries_unused_longest_go_first_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_is_whole", lambda entry: True)
    files = [tmp_path / name for name in ("notes-cache", *(f"jit_f-{digit * 64}-cache" for digit in "123"))]
    for age, file in enumerate(files):
        file.write_bytes(b"x" * 10)
        os.utime(file, (1000 + age, 1000))
    cache.tidy(tmp_path, 25)
    assert [file.exists() for file in files] == [True, False, True, True]
