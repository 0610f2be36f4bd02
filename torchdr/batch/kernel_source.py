"""The kernel of each image: one for all, the one of its name in a folder, or an estimate."""

import functools
import hashlib
from collections import defaultdict
from pathlib import Path

from torch import Tensor

from torchdr.files.kernels import KERNEL_SUFFIXES, find_kernel, read_kernel, voxel_size
from torchdr.operators.grid import Grid


class KernelSource:
    """Gives (h, w) or (C, h, w) kernels or grids for images, and (C, d, h, w) ones for volumes."""

    def __init__(self, source: str | Tensor | Grid | None, dims: int | None = None) -> None:
        if source is None and dims == 3:
            raise ValueError("volumes need --kernel, since only the blur of an image is estimated")
        if isinstance(source, str) and not source:
            raise ValueError("the kernel's name is empty; leave it out to have the blur estimated")
        self.shared: Tensor | Grid | None = None
        self.files: dict[Path, list[Path]] = defaultdict(list)
        self.source, self.dims = source, dims
        self._voxel_size = functools.cache(voxel_size)
        if isinstance(source, Tensor):
            if source.ndim not in ((3, 4) if dims == 3 else (2, 3)):
                raise ValueError(
                    "kernel must be (h, w) or (C, h, w), or with dims=3 (d, h, w) or (C, d, h, w), "
                    f"not {tuple(source.shape)}"
                )
            kernel = source.detach().cpu().float()
            self.shared = kernel.reshape(-1, *kernel.shape[-3:]) if dims == 3 else kernel
        elif isinstance(source, Grid):
            if dims == 3:
                raise ValueError("a grid of kernels applies to images, and not to volumes")
            self.shared = Grid(source.tensor.detach().cpu().float())
        elif source is None:
            pass
        elif Path(source).is_dir():
            for path in sorted(Path(source).rglob("*")):
                if path.suffix.lower() in KERNEL_SUFFIXES and path.is_file():
                    self.files[path.relative_to(source).with_suffix("")].append(path)
        else:
            self.shared = find_kernel(source, dims)

    def for_image(self, name: Path) -> Tensor | Grid | None:
        if self.shared is not None or self.source is None:
            return self.shared
        return read_kernel(self._file_for(name), self.dims)

    def voxel_size_for(self, name: Path) -> tuple[float, ...] | None:
        """That of a PSF, in microns, if its file states it."""
        if not isinstance(self.source, str):
            return None
        return self._voxel_size(self.source if self.shared is not None else self._file_for(name))

    def _file_for(self, name: Path) -> Path:
        """For a/b.jpg, a kernel file named a/b.jpg.*, a/b.* or b.*, whichever comes first."""
        for key in (name, name.with_suffix(""), Path(name.stem)):
            if len(found := self.files.get(key, [])) > 1:
                raise ValueError(f"both {found[0]} and {found[1]} could be its kernel")
            if found:
                return found[0]
        raise ValueError(f"{self.source} has no kernel named {name.stem}")


def digest(kernel: Tensor | Grid | None) -> str:
    if kernel is None:
        return "estimated"
    if isinstance(kernel, Grid):
        return "grid " + digest(kernel.tensor)
    content = str(tuple(kernel.shape)).encode() + kernel.numpy().tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
