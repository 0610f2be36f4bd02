"""An inclusion that is no minimisation: the equilibrium of a zero-sum game.

With losses M to the first player, the strategies (p, q) solve 0 ∈ (Mq, −Mᵀp) + N(p, q), where N
is the normal cone of the two simplices. The linear part is skew, so it is no gradient.
"""

import torch

from torchdr import DR1, Problem, Term
from torchdr import functions as fn

# Rock, paper, scissors, in which a win with rock counts double.
losses = torch.tensor([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]])
field = torch.zeros(6, 6)
field[:3, 3:], field[3:, :3] = losses, -losses.T

strategies = fn.SeparableSum([fn.Simplex(), fn.Simplex()])
problem = Problem(strategies, [Term(fn.LinearMonotone(field))])
for player, strategy in enumerate(DR1()(problem, torch.zeros(1, 6)).x.view(2, 3), 1):
    print("player {}: rock {:.3f}, paper {:.3f}, scissors {:.3f}".format(player, *strategy))
