"""The disk cache of the compiled kernels."""

import importlib.util
import sys
from pathlib import Path

import numba
import pytest

SOURCE = "from mpihybrid.base.kernels import compiled\n@compiled('f8(f8)')\ndef double(x):\n    return 2 * x\n"


@pytest.mark.oldest
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])  # the index, and the code
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_damaged_cache_is_repaired(suffix, share_left, tmp_path, monkeypatch):
    def comes_from_the_cache():
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.double(3.0) == 6
        return bool(module.double.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    Path("kernel.py").write_text(SOURCE)
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
    (file,) = tmp_path.glob(f"cache/*/*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share_left * file.stat().st_size)])
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
