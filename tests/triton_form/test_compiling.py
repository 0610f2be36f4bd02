"""Each kernel compiles for real GPUs, with the arguments that solves give it."""

import json
import os
import subprocess
import sys

import torch

from torchdr import DR1, DR2, Problem, Term, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op


def solves(weight, dtype):
    b = torch.rand(2, 1, 24, 20, dtype=dtype)
    terms = [
        Term(fn.KullbackLeibler(b, weight), op.Blur(kernels.gaussian(5, weight))),
        Term(fn.L21(weight), op.Gradient()),
    ]
    if dtype == torch.float32:
        terms += [Term(fn.Huber(weight), op.Haar(1))]
    solver = (DR1 if dtype == torch.float32 else DR2)(sigma=weight, max_iter=1, fused="triton")
    solver.take_steps(Problem(fn.Box(0, weight), terms), b)
    b[..., : int(9 * weight), :5] = 2  # Blown pixels, as many as the weight says.
    deblur(
        b,
        kernels.disk(2),
        "tv" if dtype == torch.float32 else "poisson",
        iterations=2,
        fused="triton",
    )


def compile_all():
    """Runs in a process without the interpreter. Each launch compiles, and runs nothing."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource, make_backend
    from triton.runtime.jit import JITFunction, create_function_from_signature

    from torchdr.backends.triton.backend import Triton
    from torchdr.solvers.forms import choice

    built = {}

    def run(kernel, *arguments, grid, warmup, **options):
        for target in (GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32)):
            backend = make_backend(target)
            bind = create_function_from_signature(kernel.signature, kernel.params, backend)
            bound, kinds, rest = bind(*arguments, **options)
            if (key := (kernel.__name__, target.arch, str(kinds))) not in built:
                _, *source = kernel._pack_args(backend, options, bound, kinds, rest)
                code = triton.compile(ASTSource(kernel, *source), target).asm
                narrow = [
                    line
                    for line in code["ttir"].splitlines()
                    if "tt.addptr" in line and "xi32>" in line
                ]
                built[key] = [kernel.__name__, target.arch, len(code["cubin"]), narrow]

    JITFunction.run, choice.fault_of = run, lambda *arguments: None
    Triton.unfit_for = staticmethod(lambda variables: None)
    # Nothing runs, so results hold whatever their memory did.
    sys.modules["torchdr.imaging.restore"].require = lambda *arguments: None
    for dtype in (torch.float32, torch.float64):
        solves(0.6, dtype)
    count = len(built)
    solves(0.9, torch.float32)
    print(json.dumps({"kernels": list(built.values()), "again": len(built) - count}))


def test_every_kernel_compiles_once_for_sm_80_and_sm_90_with_indices_of_64_bits():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    code = "from tests.triton_form.test_compiling import compile_all; compile_all()"
    report = json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))
    names = {"primal", "dual", "adjoint", "gram", "line_map", "pack", "solve", "update"}
    found = {(name, arch) for name, arch, size, _ in report["kernels"] if size}
    assert found == {(name, arch) for name in names for arch in (80, 90)}
    assert [narrow for *_, narrow in report["kernels"] if narrow] == []
    assert report["again"] == 0
