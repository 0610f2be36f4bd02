"""The paper's three generalised Heron problems: its tables, and a drawing.

Each seeks the point of a convex set whose summed distance to some boxes is least.
"""

import math

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from torchdr import DR1, DR2, Problem, Term
from torchdr import functions as fn

# The set, the boxes' centres and half side, the start, and (τ, σ, λ) for each method.
EXAMPLES = [
    (
        fn.Ball([5, 0], 2.0),
        [(-2, 4), (-1, -8), (0, 0), (0, 6), (5, -6), (8, -8), (8, 9), (9, -5)],
        0.5,
        (5, -2),
        {DR1: (0.24, 0.5, 1.8), DR2: (0.24, 0.1, 1.8)},
    ),
    (
        fn.Ball([0, 2, 0], 1.0),
        [(0, -4, 0), (-4, 2, -3), (-3, -4, 2), (-5, 4, 4), (-1, 8, 1)],
        1.0,
        (0, 2, 0),
        {DR1: (0.99, 0.4, 1.8), DR2: (0.59, 0.05, 1.8)},
    ),
    (
        fn.Box([-math.inf, 6], [math.inf, 6]),
        [(-6, -9), (-5, 4), (0, -7), (1, 0), (8, 8)],
        1.0,
        (-1, 6),
        {DR1: (3.99, 0.1, 1.7), DR2: (0.49, 0.1, 1.7)},
    ),
]

figure = Figure(figsize=(12, 4), layout="constrained")
for number, (region, centres, half, start, steps) in enumerate(EXAMPLES, 1):
    boxes = [fn.Box(c - half, c + half) for c in torch.tensor(centres).double()]
    # The infimal convolution of the norm with a set's indicator is the distance to that set.
    problem = Problem(region, [Term(fn.L2Norm(), infconv=box) for box in boxes])
    for method, arguments in steps.items():
        print(f"\nExample {number}, {method.__name__}: k, the point, the objective")
        for k in (0, 5, 10, 20, 50):
            x = method(*arguments, tol=0, max_iter=k + 1)(problem, torch.tensor([start]).double()).x
            print(f"{k:3}", *(f"{value:11.6f}" for value in (*x[0], *problem.objective(x))))

    title = f"Example {number}" + ", seen from above" * (len(start) == 3)
    axes = figure.add_subplot(1, 3, number, aspect="equal", title=title)
    for box in boxes:
        axes.add_patch(Rectangle(box.lower[:2].tolist(), 2 * half, 2 * half, color="grey"))
        axes.plot(*torch.cat([x, box.project(x)]).T[:2], "k.-", linewidth=0.7)
    if isinstance(region, fn.Ball):
        axes.add_patch(Circle(region.centre[:2].tolist(), region.radius.item(), alpha=0.3))
    else:
        axes.axhline(region.lower[1].item(), alpha=0.5)
figure.savefig("heron.png")
