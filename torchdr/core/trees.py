"""Working on all the tensors in nested tuples at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdr.core.batch import choose
from torchdr.core.checks import readable

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the tensors of nested tuples, and keep their other members."""
    if not isinstance(tree, tuple) or not tree or isinstance(tree[0], str):
        return function(tree, *others) if isinstance(tree, Tensor) else tree
    members = [map_tensors(function, *each) for each in zip(tree, *others, strict=True)]
    result: Any = tuple(members) if type(tree) is tuple else type(tree)(*members)
    return result


def tensors_of(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [tensor for each in tree for tensor in tensors_of(each)]
    return [tree] if isinstance(tree, Tensor) else []


def copied(tree: Tree) -> Tree:
    return map_tensors(lambda t: t.clone(memory_format=torch.contiguous_format), tree)


def merged(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """The samples of `chosen` where the (B,) mask is true, and those of `other` elsewhere."""
    if readable(mask) and (count := int(mask.sum())) in (0, len(mask)):
        return chosen if count else other
    return map_tensors(lambda a, b: choose(mask, a, b) if a.ndim else a, chosen, other)


def taken(samples: Tensor, tree: Tree) -> Tree:
    """A copy of the samples with these indices."""
    return map_tensors(lambda t: t[samples].contiguous() if t.ndim else t, tree)
