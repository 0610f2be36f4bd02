"""Builds the native engine, a plain shared library. If that fails, the install goes on."""

import platform
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("torchdr/backends/native/src")
if sys.platform == "win32":
    FLAGS, AVX2, LINK = ["/std:c++17", "/O2", "/utf-8"], ["/arch:AVX2"], []
else:
    # -fopenmp-simd reads the loops' pragmas and links no runtime. No flag here changes a result.
    FLAGS = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
    FLAGS += ["-fno-wrapv", "-fvisibility=hidden", "-pthread"]
    AVX2, LINK = ["-mavx2", "-mfma"], ["-pthread"]

# torchdr/backends/native/binding.py loads the build that suits the processor.
BUILDS = {"baseline": FLAGS}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = FLAGS + AVX2


class BuildLibrary(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        """A name that Python does not take for a module."""
        return str(Path(*fullname.split("."))) + ".so.1"

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []


setup(
    ext_modules=[
        Extension(
            f"torchdr.backends.native.engine_{name}",
            [(SOURCES / "engine.cpp").as_posix()],
            depends=[path.as_posix() for path in sorted(SOURCES.glob("*.h*"))],
            language="c++",
            extra_compile_args=flags,
            extra_link_args=LINK,
            libraries=["dl"] if sys.platform == "linux" else [],
            optional=True,
        )
        for name, flags in BUILDS.items()
    ],
    cmdclass={"build_ext": BuildLibrary},
    # The library uses nothing of Python's, so one wheel serves every version.
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
