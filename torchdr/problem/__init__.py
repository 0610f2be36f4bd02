"""Stating a problem, and rewriting one problem as another."""

from torchdr.problem.statement import Problem, Term

__all__ = ["Problem", "Term"]
