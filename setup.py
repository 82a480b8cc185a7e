"""What pyproject.toml cannot say: three top-level folders under one name, and an optional abi3 extension."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

PARTS = ("codec", "overlay", "node")

setup(
    package_dir={f"shiftcast.{part}": part for part in PARTS},
    packages=[f"shiftcast.{name}" for name in find_packages() if name.partition(".")[0] in PARTS],
    ext_modules=[
        Extension(
            "shiftcast.codec._kernel",
            sources=sorted(path.as_posix() for path in Path("codec").rglob("*.c")),
            depends=sorted(path.as_posix() for path in Path("codec").rglob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-fvisibility=hidden"],
            py_limited_api=True,
            optional=True,  # without a compiler, the numpy path takes over
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
