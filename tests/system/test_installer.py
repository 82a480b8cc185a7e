"""`push --install` on a host for which the pusher's C extensions were not built."""

import os
import shutil
import subprocess
import sys

import pytest

from shiftcast.node.fleet.installer import compile_extensions
from shiftcast.node.fleet.own_files import own_files


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it needs Linux and a compiler")
def test_every_extension_is_compiled_there(tmp_path):
    modules = []
    for name, path in own_files():
        (copy := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
        if name.endswith(".so"):
            copy.write_bytes(b"for another processor")
            modules.append(name.partition(".")[0].replace("/", "."))
    (tmp_path / "shiftcast/__init__.py").touch()
    compile_extensions(tmp_path / "shiftcast")
    assert len(modules) > 1
    for module in modules:
        command = [sys.executable, "-c", f"import {module} as it; print(it.__file__)"]
        found = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True)
        assert found.startswith(str(tmp_path))
