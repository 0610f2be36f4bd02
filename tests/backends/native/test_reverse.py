"""The fused backward pass, held to autograd through the tensor form."""

import functools

import pytest
import torch

from tests.backends.native.test_against_tensor_form import Draw, set_threads  # noqa: F401
from tests.catalogue import randn
from torchdr import DR1, DR2, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op


def learning(problem, also_operators=False):
    """Makes the problem's tensors require gradients, and returns them."""
    fixed = {id(t) for term in problem.terms for t in term.operator.tensors() if not also_operators}
    return [
        t.requires_grad_()
        for t in problem.tensors()
        if t.is_floating_point() and id(t) not in fixed
    ]


def untrained(method, layers, terms, fused, seed=0):
    net, generator = Unrolled(method, layers, terms, fused=fused).double(), torch.manual_seed(seed)
    for each in net.parameters():
        each.data += 0.3 * torch.randn(each.shape, generator=generator)
    return net


def gradients(outputs, sources, **options):
    loss = sum(
        (each * torch.arange(each.numel()).view(each.shape).sin().to(each)).sum()
        for each in outputs
    )
    return torch.autograd.grad(loss, sources, materialize_grads=True, **options)


def assert_same_gradients(method, problems, x0, sources, form, fused=None, layers=5):
    """Of the answer, the layers and the state, in a call that goes on from another."""
    results, first = [], problems if isinstance(problems, Problem) else problems[0]
    for each in (fused, False):
        net = untrained(method, layers, len(first.terms), each).to(x0.device)
        start = net(first, x0, layers=1)
        found = net(problems, x0, state=start.state, keep_layers=True)
        assert found.form == (form if each is fused else "tensor")
        point = found.state.point
        outputs = (*found.layers, *found.v, point.x, *point.v, *point.extra)
        results.append((*outputs, *gradients(outputs, [x0, *sources, *net.parameters()])))
    leeway = 1e-8 if x0.dtype == torch.float64 else 2e-3
    for found, expected in zip(*results, strict=True):
        size = max(float(expected.detach().abs().max()), 1)
        torch.testing.assert_close(found, expected, atol=leeway * size, rtol=0)


def drawn(seed, shapes, unknown=0, device="cpu"):
    draw = Draw(seed)
    x0 = draw.tensor(draw.choice(shapes)).double().to(device).requires_grad_()
    problem = draw.problem(x0.detach().cpu(), unknown)
    problem.terms.append(Term(fn.L21(0.1), op.Gradient(min(x0.ndim - 1, 2))))
    return (DR1, DR2)[seed % 2], problem, x0


SHAPES = [(2, 1, 17, 19), (1, 2, 3, 7, 8), (3, 40), (2, 2, 1, 5), (1, 3, 9, 13), (2, 6, 5)]


def form_of(method, problem, x0):
    """What the solver says of it: the engine knows most of what is drawn, but not all."""
    return method(sigma=1.0, tol=0, max_iter=1)(problem, x0.detach()).form


@pytest.mark.parametrize("seed", range(120))
def test_random_problems(seed):
    method, problem, x0 = drawn(seed, SHAPES, unknown=0.3 * (seed % 4 == 3))
    form = form_of(method, problem, x0)
    assert form != "tensor"
    assert_same_gradients(method, problem, x0, learning(problem), form)


@pytest.mark.parametrize("seed", range(8))
def test_many_bands_on_any_number_of_threads(seed, set_threads):  # noqa: F811
    method, problem, x0 = drawn(seed, [(1, 1, 150, 130), (3, 2, 70, 90)])
    set_threads(1 + seed % 3)
    form = form_of(method, problem, x0)
    assert_same_gradients(method, problem, x0, learning(problem), form, layers=3)


KINKED = {
    "box": lambda maps: fn.Box(maps - 1, maps),
    "l1": fn.L1,
    "l21": fn.L21,
    "huber": lambda maps: fn.Huber(maps, 1.0),
    "squared": fn.SquaredL2,
    "kl": lambda maps: fn.KullbackLeibler(maps + 1, maps.flip(-1) + 1),
}


def kinked(name, device="cpu"):
    """With whole numbers and steps of 1, many arguments lie exactly on a kink."""
    whole = functools.partial(torch.randint, dtype=torch.float64, device=device)
    x0, maps = (
        whole(-2, 3, (2, 1, 6, 7)).requires_grad_(),
        whole(0, 3, (2, 1, 6, 7)).requires_grad_(),
    )
    return x0, maps, lambda: KINKED[name](maps)


def assert_same_at_kinks(name, is_f, fused, device="cpu"):
    x0, maps, h = kinked(name, device)
    results = []
    for each in (fused, False):
        problem = (
            Problem(h(), [Term(fn.Zero(), 0.5 * op.Identity())])
            if is_f
            else Problem(None, [Term(h(), op.Identity())])
        )
        solver = DR2(1.0 if is_f else 0.5, 1.0, 1.0, max_iter=2 - is_f, fused=each)
        x = solver.take_steps(problem, x0)
        results.append((x, *gradients([x], [x0, maps])))
        assert ("_Apply" in type(x.grad_fn).__name__) == (each is fused)
    torch.testing.assert_close(*results, atol=1e-8, rtol=0)


@pytest.mark.parametrize("is_f", [True, False])
@pytest.mark.parametrize("name", KINKED)
def test_at_the_kinks(name, is_f):
    assert_same_at_kinks(name, is_f, None)


def deblurring(b, weight, kernel=None):
    blur = op.Blur(kernels.gaussian(3, 1.0) if kernel is None else kernel)
    return Problem(
        fn.Box(0, 1), [Term(fn.Huber(), blur, offset=b), Term(fn.L21(weight), op.Gradient())]
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("method", [DR1, DR2])
def test_one_problem_for_each_layer_and_a_kernel_that_learns(method, dtype):
    b = torch.rand(2, 1, 9, 8, dtype=dtype).requires_grad_()
    weights, kernel = torch.rand(3, 2, 1, 1, 9, 8) / 9, torch.rand(3, 3) / 5
    own = [deblurring(b, each.clone().requires_grad_()) for each in weights]
    sources = [each.terms[1].g.weight for each in own]
    assert_same_gradients(method, [own[0], own[0], own[1], own[2], own[2]], b, sources, "native")
    assert_same_gradients(method, deblurring(b, 0.1, kernel.requires_grad_()), b, [kernel], "mixed")


@pytest.mark.parametrize("learns_mask", [False, True], ids=["native", "mixed"])
@pytest.mark.parametrize("method", [DR1, DR2])
def test_second_derivatives_and_batches_of_gradients(method, learns_mask):
    def x(b, weight, mask):
        fit, variation = (
            Term(fn.Huber(), op.Diagonal(mask), offset=b),
            Term(fn.L21(weight), op.Gradient()),
        )
        return net(Problem(fn.Box(0, 1), [fit, variation]), b).x

    net, b = untrained(method, 3, 2, None), (0.5 + randn(1, 1, 3, 4) / 9).requires_grad_()
    inputs = (
        b,
        torch.tensor(0.05).double().requires_grad_(),
        randn(3, 4).requires_grad_(learns_mask),
    )
    assert torch.autograd.gradcheck(x, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(x, inputs, fast_mode=True)


def test_a_constant_that_changes_before_the_backward_pass_is_noticed():
    b = randn(1, 1, 5, 5)
    x = untrained(DR2, 3, 2, None)(deblurring(b, 0.1), b.clone()).x
    b += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        x.sum().backward()


@pytest.mark.parametrize("method", [DR1, DR2])
def test_the_implicit_gradient(method):
    b, weights = torch.rand(2, 1, 7, 6).double(), torch.rand(2, 1, 1, 7, 6).double() / 9
    sources, results = [b.requires_grad_(), weights.requires_grad_()], []
    for fused in (None, False):
        problem = deblurring(b, weights)._replace(f=fn.SquaredL2(0.1))
        found = method(tol=1e-10, fused=fused)(problem, b)
        results.append(gradients([found.x, found.v[0]], sources))
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)
