"""Convex functions and monotone operators, each known through its resolvent."""

from torchdr.functions.base import Function, Indicator, MonotoneOperator, Scaled
from torchdr.functions.calculus import Conjugate, Saturated, SeparableSum, Translated
from torchdr.functions.indicators import AffineSet, Ball, Box, HalfSpace, L1Ball, Point, Simplex
from torchdr.functions.least_squares import LeastSquares
from torchdr.functions.losses import ElasticNet, Hinge, Huber, KullbackLeibler, SquaredL2, Zero
from torchdr.functions.monotone import LinearMonotone, NormalCone
from torchdr.functions.norms import L1, L21, L2Norm, LInf, NuclearNorm
from torchdr.functions.plug_in import PlugIn
from torchdr.functions.smooth import Smooth
from torchdr.functions.total_variation import TotalVariation

__all__ = [
    "L1",
    "L21",
    "AffineSet",
    "Ball",
    "Box",
    "Conjugate",
    "ElasticNet",
    "Function",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Indicator",
    "KullbackLeibler",
    "L1Ball",
    "L2Norm",
    "LInf",
    "LeastSquares",
    "LinearMonotone",
    "MonotoneOperator",
    "NormalCone",
    "NuclearNorm",
    "PlugIn",
    "Point",
    "Saturated",
    "Scaled",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SquaredL2",
    "TotalVariation",
    "Translated",
    "Zero",
]
