"""What pyproject.toml cannot say: three top-level folders under one name, and optional abi3 extensions."""

import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup

PARTS = ("codec", "overlay", "node")


def extension(name: str, files: list[Path]) -> Extension:
    """Without a compiler, numpy or plain Python takes over."""
    return Extension(
        name,
        sources=sorted(path.as_posix() for path in files if path.suffix == ".c"),
        depends=sorted(path.as_posix() for path in files if path.suffix == ".h"),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-fvisibility=hidden"],
        py_limited_api=True,
        optional=True,
    )


extensions = [extension("shiftcast.codec._native", list(Path("codec").rglob("*.[ch]")))]
extensions.append(extension("shiftcast.node.delta._planes", [Path("node/delta/_planes.c")]))
if sys.platform != "win32":
    extensions.append(extension("shiftcast.node.source._batch", [Path("node/source/_batch.c")]))
    extensions.append(extension("shiftcast.node.fs._bulk", [Path("node/fs/_bulk.c")]))
if sys.platform == "linux":
    for path in sorted(Path("node/net/udp").glob("*.c")):
        extensions.append(extension(f"shiftcast.node.net.udp.{path.stem}", [path, *path.parent.glob("*.h")]))

setup(
    package_dir={f"shiftcast.{part}": part for part in PARTS},
    packages=[f"shiftcast.{name}" for name in find_packages() if name.partition(".")[0] in PARTS],
    ext_modules=extensions,
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
