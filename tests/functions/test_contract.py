import pytest
import torch

from tests.catalogue import FUNCTIONS, SHAPE, randn
from torchdr import functions as fn
from torchdr.testing import check_prox

every_function = pytest.mark.parametrize("name", FUNCTIONS)


def test_every_exported_class_has_a_case():
    covered = {type(build()).__name__ for build in FUNCTIONS.values()} | {"Smooth"}
    assert covered == set(fn.__all__) - {"Function", "Indicator", "MonotoneOperator"}


@pytest.mark.parametrize("elementwise", [False, True])
def test_a_smooth_function_has_its_prox(elementwise):
    """It is not in the catalogue, since its inner solve reads values, which fake tensors lack."""
    loss = torch.nn.functional.softplus if elementwise else lambda x: x.flatten(1).logsumexp(1)
    check_prox(fn.Smooth(loss, elementwise), SHAPE)


@every_function
@pytest.mark.parametrize("seed", range(2))
def test_prox(name, seed, device):
    torch.manual_seed(seed)
    function = FUNCTIONS[name]().to(device)
    tolerance = 1e-4 if function.iterative else None
    check_prox(function, SHAPE, device=device, seed=seed, tolerance=tolerance)


@every_function
def test_float32_agrees_and_the_input_is_untouched(name):
    function, x = FUNCTIONS[name](), randn(*SHAPE)
    single = x.float()
    result = function.resolvent(single, 0.7)
    assert torch.equal(single, x.float())
    torch.testing.assert_close(result, function.resolvent(x, 0.7).float(), atol=2e-3, rtol=0)


@every_function
def test_samples_do_not_mix(name):
    function, x = FUNCTIONS[name](), randn(*SHAPE)
    other = torch.stack([x[0], 50 * x[1]])
    torch.testing.assert_close(function.resolvent(x, 0.7)[0], function.resolvent(other, 0.7)[0])


@every_function
def test_gradient_at_zero_is_finite(name):
    x = torch.zeros(SHAPE, dtype=torch.float64, requires_grad=True)
    step = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    function = FUNCTIONS[name]()
    total = (function.resolvent(x, step) + function.inverse_resolvent(x, step) + x * step).sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, (x, step)))


@pytest.mark.parametrize("shape", [(4, 4), (3, 5), (5, 3)])
@pytest.mark.parametrize("rank", [1, 3])
def test_the_nuclear_prox_has_its_gradient_at_any_rank(shape, rank):
    x = (randn(2, shape[0], rank) @ randn(rank, shape[1])).requires_grad_()
    assert torch.autograd.gradcheck(fn.NuclearNorm().prox, (x, randn(2).exp().requires_grad_()))


@pytest.mark.parametrize(
    "prox",
    [
        lambda x, step: fn.L1().prox(x, 1.0),
        lambda x, step: fn.L1(2.0).prox(x, step),
        lambda x, step: x * (x.abs() > step),
    ],
    ids=["ignores the step", "wrong weight", "hard threshold"],
)
def test_check_prox_rejects_a_wrong_prox(prox):
    class Wrong(fn.Function):
        def forward(self, x):
            return x.abs().sum(1)

        def prox(self, x, step):
            return prox(x, step)

    with pytest.raises(AssertionError):
        check_prox(Wrong(), (2, 20))
