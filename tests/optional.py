"""On a machine that lacks these packages, the tests that need them are skipped and the rest run."""

import importlib

OPTIONAL = {"cvxpy", "pywt"}


class _ImportedAtFirstUse:
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module("cvxpy"), name)


cp = _ImportedAtFirstUse()
