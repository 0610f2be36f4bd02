"""The `torchdr` command. Each subcommand imports what it needs, so help needs no torch."""

import importlib
import os
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import torchdr

if TYPE_CHECKING:
    from torchdr.batch import Summary

app = typer.Typer(
    help="Deblur images and volumes with Douglas-Rachford primal-dual methods. Try: torchdr demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_KERNEL = "A file (PNG, TIFF, NPY, CSV), gaussian:SIGMA, motion:LENGTH:ANGLE or disk:RADIUS."
_MODEL = (
    "tv, learned, paper (robust to outliers), poisson, smooth (for stars and cells), "
    "or a checkpoint file."
)
_DEVICE = "auto, cpu, cuda or cuda:N."
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bar.")]
Inputs = Annotated[list[Path], Argument(help="Image files, or folders to walk.", readable=False)]
Output = Annotated[Path, Option("--output", "-o", help="A folder, or a file for one image.")]
Axes = Annotated[
    str | None, Option(help="A stack's axes, such as TZCYX.  [default: from its metadata]")
]
Arrays = Annotated[
    list[str] | None,
    Option(help="An array of HDF5 or Zarr, or a pattern. Repeatable.  [default: the images]"),
]
Format = Annotated[
    str | None, Option(help="png, tif, webp, bmp, npy, fits or jpg.  [default: lossless]")
]
Dtype = Annotated[
    str | None, Option(help="float32 writes floats, with no upper limit.  [default: the input's]")
]
Device = Annotated[str | None, Option(help=f"{_DEVICE}  [default: auto]")]
MaxPixels = Annotated[
    int | None, Option(help="Refuse larger files.  [default: 500000000 in memory]")
]
Overwrite = Annotated[
    bool | None, Option(help="Redo finished images, and replace other files in their way.")
]
Config = Annotated[Path | None, Option(help="A TOML file of these options; flags override it.")]
_RERUN = "; finished images are kept, and the same command goes on from there"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(torchdr.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def deblur(
    inputs: Inputs,
    output: Output,
    kernel: Annotated[
        str | None,
        Option(
            "--kernel",
            "-k",
            help=f"{_KERNEL} Or a folder of files named like the images. For volumes: "
            "a 3-D TIFF or NPY, or gaussian:SIGMA_Z:SIGMA_XY in voxels. From the optics: "
            "microscope:APERTURE:WAVELENGTH:INDEX[:SLICE]:PIXEL. From a file of stars or beads: "
            "points:FILE.  [default: estimated]",
        ),
    ] = None,
    save_kernel: Annotated[
        Path | None, Option(help="Save the estimate for --kernel: a file, or a folder for many.")
    ] = None,
    model: Annotated[str | None, Option(help=f"{_MODEL}  [default: tv]")] = None,
    noise: Annotated[
        float | None, Option(help="Standard deviation, with white as 1.  [default: estimated]")
    ] = None,
    weight: Annotated[
        float | None, Option(help="Higher is smoother.  [default: from the noise]")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="Steps of the solver.  [default: by model]")
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="LOW HIGH",
            help="The result's range, with white as 1.  [default: 0 to 1; 0 to inf for floats]",
        ),
    ] = None,
    dims: Annotated[
        int | None, Option(help="2 restores pages, and 3 volumes.  [default: as the kernel has]")
    ] = None,
    axes: Axes = None,
    arrays: Arrays = None,
    spacing: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="Z Y X", help="A voxel's size.  [default: from the metadata, or cubes]"),
    ] = None,
    linear: Annotated[bool | None, Option(help="Deblur sRGB photographs in linear light.")] = None,
    padding: Annotated[
        bool | None,
        Option(help="Find padding of one value at the border, and leave it.  [default: padding]"),
    ] = None,
    guesses: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help="The guesses to allow, with commas between them, of background, channels, "
            "highlights, jpeg, offset, padding, stuck and white.  [default: all]",
        ),
    ] = None,
    no_guesses: Annotated[
        bool, Option("--no-guesses", help="Solve the stated model and nothing else.")
    ] = False,
    varying: Annotated[
        bool | None,
        Option(help="Whether an unknown blur varies across the frame.  [default: by the evidence]"),
    ] = None,
    format: Format = None,
    dtype: Dtype = None,
    tile: Annotated[
        int | None, Option(help="The side above which images are cut into tiles.")
    ] = None,
    fused: Annotated[
        bool | None, Option(help="Use the native engine, or Triton.  [default: where they apply]")
    ] = None,
    device: Device = None,
    max_pixels: MaxPixels = None,
    overwrite: Overwrite = None,
    config: Config = None,
    quiet: Quiet = False,
) -> None:
    """Restore images or whole folders. A rerun skips what is finished.

    \b
    Examples:
      torchdr deblur photo.jpg -o sharp.png
      torchdr deblur photo.jpg --kernel motion:15:30 -o sharp.png
      torchdr deblur scans/ --kernel psf.csv --model learned -o restored/
      torchdr deblur stack.tif --kernel psf.tif --model poisson -o sharp.tif
      torchrun --nproc-per-node 4 -m torchdr deblur scans/ --config job.toml -o restored/
    """
    settings = dict(locals())
    with _plain_errors(_RERUN):
        from torchdr.batch import deblur_files

        if settings.pop("no_guesses"):
            if guesses is not None:
                raise ValueError("--guesses and --no-guesses cannot go together")
            settings["guesses"] = False
        settings["arrays"] = arrays or None
        summary = deblur_files(progress=not settings.pop("quiet"), **settings)
    _report(summary, "restored", quiet)


@app.command()
def run(
    function: Annotated[
        str, Argument(help="module:name or file.py:name, of a function or a network.")
    ],
    inputs: Inputs,
    output: Output,
    tile: Annotated[int | None, Option(help="Give the function tiles of this side.")] = None,
    overlap: Annotated[int | None, Option(help="The context round a tile.  [default: 0]")] = None,
    version: Annotated[
        str | None, Option(help="Change it to have a rerun do everything again.")
    ] = None,
    dims: Annotated[int | None, Option(help="2 passes pages, and 3 volumes.  [default: 2]")] = None,
    axes: Axes = None,
    arrays: Arrays = None,
    format: Format = None,
    dtype: Dtype = None,
    device: Device = None,
    max_pixels: MaxPixels = None,
    overwrite: Overwrite = None,
    config: Config = None,
    quiet: Quiet = False,
) -> None:
    """Apply your own function or network to images or folders. A rerun skips what is finished.

    It gets a (B, C, H, W) float tensor, with white as 1, and what it returns is written.

    \b
    Example:
      torchdr run my_models:denoiser scans/ --tile 512 --overlap 32 -o clean/
    """
    settings = dict(locals())
    with _plain_errors(_RERUN):
        from torchdr.batch import process_files

        settings |= {"function": _imported(function), "arrays": arrays or None}
        summary = process_files(progress=not settings.pop("quiet"), **settings)
    _report(summary, "processed", quiet)


def _imported(reference: str) -> Any:
    place, _, name = reference.rpartition(":")
    if not (place and name):
        raise ValueError(
            f"the function must be given as module:name or file.py:name, not {reference!r}"
        )
    is_file = place.endswith(".py")
    sys.path.insert(0, os.path.dirname(os.path.abspath(place)) if is_file else os.getcwd())
    try:
        names = runpy.run_path(place) if is_file else vars(importlib.import_module(place))
    except ImportError as error:
        raise ValueError(f"cannot import {place}: {error}") from error
    if isinstance(found := names.get(name), type) or not callable(found):
        raise ValueError(f"{place} has no function, or instance of a network, named {name!r}")
    return found


def _report(summary: "Summary", verb: str, quiet: bool) -> None:
    if not _leads():
        return
    for name, blur in () if quiet else summary.found.items():
        print(_printable(f"{name}: {blur}"))
    kinds = {"note": summary.notes, "warning": summary.warned}
    kinds |= {"passed over": summary.passed_over, "failed": summary.failed}
    for label, notes in kinds.items():
        for name, note in notes.items():
            _complain(f"{label}: {name}: {note}")
    for name, levels in () if quiet else summary.levels.items():
        print(_printable(f"{name}: {levels}"))
    counts = f"{summary.done} {verb}, {summary.skipped} skipped, {len(summary.failed)} failed"
    counts += f", {len(summary.passed_over)} passed over" if summary.passed_over else ""
    where = f"; report in {summary.report}" if summary.report else ""
    print(_printable(counts + where))
    raise typer.Exit(1 if summary.failed else 0)


@app.command()
def demo(
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")] = Path(
        "demo.png"
    ),
    model: Annotated[str, Option(help=_MODEL)] = "tv",
    device: Annotated[str, Option(help=_DEVICE)] = "auto",
) -> None:
    """Shake a photograph, and write it beside the estimated kernel and the restoration."""
    with _plain_errors():
        from torchdr.training.demo import demo

        before, after = demo(output, model, device)
    print(_printable(f"PSNR: {before:.2f} dB blurred, {after:.2f} dB restored. Wrote {output}"))


@app.command()
def train(config: Annotated[Path, Argument(help="A TOML file.")], quiet: Quiet = False) -> None:
    """Train a deblurring model, a denoiser or a reconstruction network.

    A rerun goes on from the last checkpoint.

    \b
    Examples:
      torchdr train configs/train-small.toml
      torchrun --nproc-per-node 2 -m torchdr train configs/fine-tune.toml
    """
    with _plain_errors("; the same command goes on from the last checkpoint"):
        from torchdr.training.config import read_train_config
        from torchdr.training.train import train

        settings = read_train_config(config)
        last = train(settings, progress=not quiet)[-1]
    if _leads():
        model = Path(settings.output) / "model.safetensors"
        use = {
            "deblurring": f"Use --model {model}",
            "denoiser": f"Give {model} as network.start, to tune it as a reconstruction network",
            "reconstruction": f"Use ReconstructionNet.pretrained(weights={str(model)!r})",
        }[settings.kind]
        print(_printable(f"Validation PSNR: {last['validation_psnr']:.2f} dB. {use}"))


@app.command()
def evaluate(
    folder: Annotated[Path, Argument(help="A folder of sharp images.")],
    kernel: Annotated[str, Option("--kernel", "-k", help=_KERNEL)] = "gaussian:1.6",
    model: Annotated[
        list[str] | None, Option(help=f"{_MODEL} Repeatable.  [default: tv, learned]")
    ] = None,
    noise: Annotated[float, Option(help="The noise to add, with white as 1.")] = 0.01,
    seed: Annotated[int, Option(help="The seed of the noise.")] = 0,
    device: Annotated[str, Option(help=_DEVICE)] = "auto",
    quiet: Quiet = False,
) -> None:
    """Blur sharp images, restore them, and tabulate PSNR, SSIM and time.

    \b
    Example:
      torchdr evaluate photos/ --kernel disk:4 --model tv --model learned
    """
    with _plain_errors():
        from torchdr.files.kernels import find_kernel
        from torchdr.operators.blur import as_kernel
        from torchdr.training.evaluate import evaluate

        models = model or ["tv", "learned"]
        scores = evaluate(
            folder,
            as_kernel(find_kernel(kernel)),
            models,
            noise,
            seed=seed,
            device=device,
            progress=not quiet,
        )
    width = max(len(score.model) for score in scores)
    print(f"{'model':{width}}  PSNR (dB)    SSIM  s/image")
    for name, psnr, ssim, seconds in scores:
        print(_printable(f"{name:{width}}  {psnr:9.2f}  {ssim:6.4f}  {seconds:7.3f}"))


@app.command()
def check(
    device: Annotated[str, Option(help=_DEVICE)] = "auto",
    size: Annotated[
        int | None,
        Option(min=16, help="The images' side. By default 256, and also 2048 for the times."),
    ] = None,
    iterations: Annotated[int, Option(min=1, help="Steps of each solver.")] = 100,
    compiles: Annotated[
        bool, Option("--compile/--no-compile", help="Include what needs torch.compile.")
    ] = True,
) -> None:
    """Compare a device's results with the CPU's, and time it. The report is in Markdown."""
    with _plain_errors():
        import torch

        from torchdr.cli.check import comparisons
        from torchdr.cli.timings import timings
        from torchdr.core.distributed import choose_device

        chosen, failures = choose_device(device), 0
        name = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else "the CPU"
        print(f"torchdr {torchdr.__version__} with torch {torch.__version__} on {name}\n")
        for lines in (
            comparisons(chosen, size or 256, iterations, compiles),
            timings(chosen, [size] if size else [256, 2048], iterations, compiles),
        ):
            for text, has_failed in lines:
                failures += has_failed
                print(text, flush=True)
            print()
    if failures:
        _fail(f"FAILED: {failures} of the cases above", 1)


@contextmanager
def _plain_errors(how_to_go_on: str = "") -> Iterator[None]:
    try:
        import torch

        from torchdr.core.memory import NO_MEMORY, lacks_memory
        from torchdr.solvers.forms.tensor import FusionError

        yield
    except KeyboardInterrupt:
        _fail(f"interrupted{how_to_go_on}", 130)
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        _fail(f"error: {error.strerror or error}{where}", 2)
    except torch.AcceleratorError as error:
        _fail(f"error: the device failed{how_to_go_on}: {str(error).splitlines()[0]}", 2)
    except (ValueError, FusionError) as error:
        _fail(f"error: {error}", 2)
    except (MemoryError, RuntimeError) as error:
        if not lacks_memory(error):
            raise
        _fail(f"error: {NO_MEMORY}", 2)


def _fail(message: str, status: int) -> NoReturn:
    _complain(message)
    raise typer.Exit(status)


def _complain(message: str) -> None:
    print(_printable(message), file=sys.stderr)


def _printable(text: str) -> str:
    """A file's name must not move the cursor or forge a line."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _leads() -> bool:
    """A stray RANK is no torchrun job: this process has then done all the work."""
    from torchdr.core.distributed import is_launched

    return not is_launched() or os.environ["RANK"] == "0"


def main() -> None:
    app(prog_name="torchdr")
