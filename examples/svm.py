"""A linear support vector machine, for four costs of error at once: one in each sample."""

import torch

from torchdr import DR1, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

torch.manual_seed(0)
labels = torch.randn(400, dtype=torch.float64).sign()
points = torch.randn(400, 10) + 0.5 * labels[:, None] + 1
features = torch.cat([points, torch.ones(400, 1)], 1)
train, test = (labels[:, None] * features).split(200)

costs = torch.tensor([0.001, 0.01, 0.1, 1.0])
spare_the_intercept = torch.tensor([[1.0] * 10 + [0.0]])
problem = Problem(fn.SquaredL2(spare_the_intercept), [Term(fn.Hinge(costs), op.Matrix(train))])
solution = DR1()(problem, train.new_zeros(len(costs), 11))

for cost, weights, iterations in zip(costs, solution.x, solution.iterations, strict=True):
    accuracy = (test @ weights > 0).float().mean()
    print(f"C = {cost:5.3f}: {iterations:4} iterations, test accuracy {accuracy:.1%}")
