"""Time and memory against pixels, batch size and the number of files."""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile
import torch
import zarr
from PIL import Image
from skimage import data

import torchdr
from benchmarks.measure import in_new_process, medians, peak_megabytes, seconds, table, timed_job
from examples.paper_deblurring import images, problem_for


def pixels(device: str) -> None:
    """The paper's problem with automatic steps and a tolerance, and `deblur`, up to 4096²."""
    header = ("DR1 (ns/pixel/iteration)", "peak (MB)", "DR2", "peak (MB)")
    rows = (
        (
            f"{size}²",
            *in_new_process(_solver_at, torchdr.DR1, size, device),
            *in_new_process(_solver_at, torchdr.DR2, size, device),
            *in_new_process(_deblur_at, size, device),
        )
        for size in (256, 1024, 4096)
    )
    table(("size", *header, "deblur (µs/pixel)", "peak (MB)"), rows)


def _solver_at(method: type[torchdr.DR1], size: int, device: str) -> tuple[float, float]:
    observed, count = images(size)[1].float().to(device), 200
    warnings.simplefilter("ignore", torchdr.ConvergenceWarning)
    time = seconds(lambda: method(max_iter=count)(problem_for(observed), observed))
    return 1e9 * time / count / size**2, peak_megabytes(device)


def _deblur_at(size: int, device: str) -> tuple[float, float]:
    observed, kernel = images(size)[1].float().to(device), torchdr.kernels.gaussian(9, 4.0)
    torchdr.deblur(observed[..., :256, :256], kernel)
    return 1e6 * seconds(lambda: torchdr.deblur(observed, kernel)) / size**2, peak_megabytes(device)


def grid(device: str) -> None:
    """`deblur` on a 1024² colour image, with one 21 × 21 kernel and with grids of them."""
    rows = ((f"{n} × {n}", *in_new_process(_with_grid, n, device)) for n in (1, 3, 5, 9))
    table(("kernels", "time (s)", "peak (MB)"), rows)


def _with_grid(nodes: int, device: str) -> tuple[float, float]:
    observed = images(1024)[1].float().repeat(1, 3, 1, 1).to(device)
    each = [
        torchdr.kernels.gaussian(21, sigma) for sigma in torch.linspace(2, 3, nodes**2).tolist()
    ]
    kernel = (
        torchdr.kernels.Grid(torch.stack(each).view(nodes, nodes, 21, 21)) if nodes > 1 else each[0]
    )
    return min(seconds(lambda: torchdr.deblur(observed, kernel)) for _ in range(3)), peak_megabytes(
        device
    )


def batch(device: str) -> None:
    """`deblur` on batches of 64 × 64 images."""
    kernel, sizes = torchdr.kernels.disk(3), (1, 4, 16, 64, 256)
    stack = (
        images(1024)[1]
        .float()
        .to(device)
        .unfold(2, 64, 64)
        .unfold(3, 64, 64)
        .reshape(-1, 1, 64, 64)
    )
    times = medians({str(n): functools.partial(torchdr.deblur, stack[:n], kernel) for n in sizes})
    table(("batch", "ms/image"), ((n, 1e3 * times[str(n)] / n) for n in sizes))


def files(device: str) -> None:
    """Whole jobs, from PNG to PNG, each in a new process."""
    jobs = ((200, 48, 48), (2000, 48, 48), (1, 4000, 6000))
    table(
        ("RGB images", "size", "time (s)", "peak (MB)"), (_files_row(*job, device) for job in jobs)
    )


def stacks(device: str) -> None:
    """A volume in tiles of 96, with the guesses on, at two sizes. Each job has a new process."""
    rows = (_stack_row(kind, count, device) for kind in ("tif", "zarr") for count in (1, 10))
    table(("file", "voxels (millions)", "time (s)", "peak (MB)"), rows)


def _stack_row(kind: str, count: int, device: str) -> tuple[object, ...]:
    scene = np.tile(data.cell()[100:500, 50:450] + 20.0, (32, count, 1))
    counts = np.random.default_rng(0).poisson(scene).astype("u2")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"stack.{kind}")
        if kind == "tif":
            tifffile.imwrite(path, counts)
        else:
            zarr.create_array(path, data=counts, chunks=(32, 80, 80))
        job = functools.partial(timed_job, model="poisson", tile=96, iterations=5)
        cost = in_new_process(job, path, path.with_name("out"), "gaussian:1:1", device)
    return kind, counts.size / 1e6, *cost


def _files_row(count: int, height: int, width: int, device: str) -> tuple[object, ...]:
    scene = np.tile(data.astronaut(), (height // 512 + 2, width // 512 + 2, 1))
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "in")).mkdir()
        for i in range(count):
            crop = scene[i % 400 :, i // 5 :][:height, :width]
            Image.fromarray(crop).save(source / f"{i}.png", compress_level=1)
        job = source, source.with_name("out"), "disk:3", device
        return count, f"{width} × {height}", *in_new_process(timed_job, *job)
