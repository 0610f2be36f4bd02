"""Trying kernels at their first use. They compile on the user's GPU, so any may fail."""

from collections.abc import Callable

from torchdr.core.memory import fault_of_device
from torchdr.core.warn import warn

Faults = dict[object, str | None]
"""For each thing that has been tried, what went wrong, or None."""


def tried(known: Faults, key: object, agrees: Callable[[], bool]) -> str | None:
    """Why these kernels must not be used, if they must not. Each fault is warned of once."""
    if key not in known:
        try:
            fault = None if agrees() else "a Triton kernel gave a wrong step"
        except Exception as error:
            if cause := fault_of_device(error):
                raise cause from None
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            fault = f"a Triton kernel did not compile or run ({reason})"
        if fault and fault not in known.values():
            warn(f"{fault}, so tensor ops are used; fused=False gives those without this warning")
        known[key] = fault
    return known[key]
