"""Triton's own compiler and launcher on a stub of CUDA's driver. `ptx.py` runs what they launch."""

import ctypes
import os
import re
import subprocess
import tempfile
import traceback
from pathlib import Path

import torch

from tests.backends.triton.stub.ptx import Launch, parsed
from torchdr.core.trees import tensors_of

# Each is a device of its own, since Triton keeps its kernels by device.
ARCHITECTURES = (90, 80)

_HOOK = ctypes.CFUNCTYPE(
    None, ctypes.c_uint, ctypes.c_uint, ctypes.c_uint64, ctypes.POINTER(ctypes.c_void_p)
)


class Driver:
    """Make one before Triton is imported. `problems` then gathers races and bad accesses."""

    def __init__(self):
        self.architecture, self.kernels, self.launched, self.problems = 90, {}, [], []
        self.folder = tempfile.TemporaryDirectory()
        torch.cuda.is_available()  # Torch remembers the answer, and so never meets the stub.
        library = Path(self.folder.name, "libcuda.so.1")
        source = Path(__file__).with_name("cuda.c")
        subprocess.check_call(
            ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{library.name}", source, "-o", library]
        )
        library.with_suffix("").symlink_to(library)
        os.environ["TRITON_LIBCUDA_PATH"] = self.folder.name
        # Launchers that are linked to the stub must stay out of the user's own cache.
        os.environ["TRITON_CACHE_DIR"] = str(Path(__file__).parents[4] / "build/stub-cache")
        self.hook = _HOOK(self._run)
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL).set_hook(self.hook)
        self._enter_triton()

    def _enter_triton(self):
        import triton
        from triton.backends.nvidia.driver import CudaDriver, CudaLauncher
        from triton.compiler.compiler import CompiledKernel

        active = CudaDriver()
        active.get_current_device = lambda: ARCHITECTURES.index(self.architecture)
        active.get_current_stream = lambda device: 0
        active.get_device_capability = lambda device: divmod(ARCHITECTURES[device], 10)
        triton.runtime.driver.set_active(active)

        def load(kernel, plain=CompiledKernel._init_handles):
            plain(kernel)
            self.kernels[kernel.function] = kernel

        def launch(launcher, *arguments, plain=CudaLauncher.__call__):
            self.tensors = tensors_of((None, *arguments))
            plain(launcher, *arguments)
            self.tensors = []

        CompiledKernel._init_handles, CudaLauncher.__call__ = load, launch

    def _run(self, programs, threads, function, parameters):
        kernel = self.kernels[function]
        self.launched.append(kernel)
        try:
            code = parsed(kernel.asm["ptx"])
            launch = Launch(code, programs, threads, kernel.metadata.shared, self.tensors)
            problems = launch.run(parameters)
        except Exception:  # It could not pass through C.
            problems = [traceback.format_exc()]
        self.problems += [f"{kernel.name}: {each}" for each in problems]

    def spilled_bytes(self, kernel):
        import triton

        binary = Path(self.folder.name, "kernel.cubin")
        binary.write_bytes(kernel.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        usage = subprocess.check_output([tool, "-res-usage", binary], text=True)
        return sum(int(re.search(rf"{kind}:(\d+)", usage)[1]) for kind in ("STACK", "LOCAL"))
