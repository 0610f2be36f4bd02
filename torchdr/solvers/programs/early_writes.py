"""Writing a step's new state as soon as the old one is spent.

torch defers every write to an input until the end. A new value that the rest of the step reads
would then go through a buffer of its own, and be written twice.
"""

from typing import Any

import torch
from torch.fx import Graph, Node


def write_early(graph: Graph) -> None:
    for write in graph.find_nodes(op="call_function", target=torch.ops.aten.copy_.default):
        state: Any = write.args[0]
        value: Any = write.args[1]
        if value.target is torch.ops.aten.copy.default:  # How torch spells the write as a function.
            copy, value = value, value.args[1]
            write.update_arg(1, value)
            if not copy.users:
                graph.erase_node(copy)
        order = {node: index for index, node in enumerate(graph.nodes)}
        spent = max((_readers(state) - {write}) | {value}, key=order.__getitem__)
        later = {user for user in value.users if order[user] > order[spent] and user is not write}
        if later and all(user.op != "output" for user in later):
            spent.append(write)
            value.replace_all_uses_with(write, later.__contains__)


def _readers(node: Node) -> set[Node]:
    """Its users, and those of its views."""
    views = (user for user in node.users if _may_alias(user))
    return set(node.users).union(*map(_readers, views))


def _may_alias(node: Node) -> bool:
    kernel = node.target
    return not isinstance(kernel, torch._ops.OpOverload) or kernel.is_view
