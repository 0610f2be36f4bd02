"""Pickles name a class by its module, so whatever moves stays importable from its old place."""

import functools
import importlib
import pkgutil
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module of a release, inside `torchdr`, the modules that now hold its names.
MOVED = {
    "_batch": "core.batch",
    "_checks": "core.checks",
    "_component": "core.component",
    "_distributed": "core.distributed",
    "_linalg": "core.linalg",
    "functions.calculus": "functions.base",
    "functions.stretched": "functions.rescaled",
    "imaging.blind": "imaging.blind.estimation",
    "imaging.faults": "imaging.measure.faults",
    "imaging.kernel_fit": "imaging.blind.kernel_fit",
    "imaging.learned": "imaging.models.learned",
    "imaging.models": "imaging.models.variational",
    "imaging.network": "legacy.deblur_net",
    "imaging.noise": "imaging.measure.noise",
    "imaging.photo_network": "imaging.models.photo_network",
    "imaging.pieces": "imaging.chunks",
    "imaging.psf": "imaging.measure.psf",
    "imaging.scene": "imaging.measure.scene",
    "native": "backends.native",
    "native.binding": "backends.native.binding",
    "operators._blur_methods": "operators.blur_methods",
    "problem.pairs": "functions.pairs",
    "solvers.balance": "solvers.control.balance",
    "solvers.control": "solvers.control.adaptation",
    "solvers.diagnosis": "solvers.control.diagnosis",
    "solvers.dr1": "solvers.methods.dr1",
    "solvers.dr2": "solvers.methods.dr2",
    "solvers.equilibration": "problem.rescaling",
    "solvers.fbf": "solvers.methods.fbf",
    "solvers.forms": "solvers.forms.tensor",
    "solvers.fusion": "solvers.forms.tensor",
    "solvers.implicit": "solvers.gradients.implicit",
    "solvers.pairs": "operators.pairs functions.pairs",
    "solvers.residual": "solvers.control.residual",
    "solvers.scaling": "problem.scales",
    "solvers.steps": "solvers.control.steps",
    "solvers.stopping": "solvers.control.stopping",
    "solvers.types": "core.trees",
    "solvers.unrolled": "solvers.gradients.unrolled",
}
# For each name that has changed, where it is now.
RENAMED = {
    "functions.stretched.Stretched": "functions.rescaled.Rescaled",
    "imaging.network._Prior": "networks.priors.Prior",
    "solvers.types.Point": "solvers.types.Iterate",
    "solvers.types.Stretch": "solvers.types.Anchor",
}


def install() -> None:
    sys.meta_path.append(_OldModules())


def forward(module: str) -> None:
    """Let a module find the names that have left it. One that still exists calls this itself."""
    find = functools.partial(_find, module.removeprefix("torchdr."))
    vars(sys.modules[module])["__getattr__"] = find


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        is_ours = package == "torchdr" and old in MOVED
        return ModuleSpec(fullname, self, is_package=True) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        forward(module.__name__)


def _find(old: str, name: str) -> Any:
    renamed = RENAMED.get(f"{old}.{name}")
    places = [renamed] if renamed else [f"{new}.{name}" for new in MOVED[old].split()]
    # Python also asks for a submodule that it has yet to import. Searching then makes circles.
    inside = pkgutil.iter_modules(vars(sys.modules[f"torchdr.{old}"]).get("__path__", []))
    for place in [] if any(each.name == name for each in inside) else places:
        module, _, member = place.rpartition(".")
        members = vars(importlib.import_module(f"torchdr.{module}"))
        if member in members and not member.startswith("__"):
            return members[member]
    raise AttributeError(f"module 'torchdr.{old}' has no attribute {name!r}")
