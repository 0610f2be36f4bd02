"""Opening the releases' pickles, by the very code that the changelog gives."""

import re
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = [HERE, HERE / "second", HERE / "third", HERE / "fourth"]

_names = {}
_changelog = (HERE.parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")
exec(re.search(r"```python\n(import pickle.*?)```", _changelog, re.DOTALL)[1], _names)
load_old = _names["load_old"]


def load_states(path, monkeypatch):
    """The same, but with the solver's own types, as a file that held only states has them."""
    from torchdr.solvers import types

    blank = _names["Unpickler"].find_class

    def find_class(self, module, name):
        return getattr(types, name) if module == types.__name__ else blank(self, module, name)

    with monkeypatch.context() as patch:
        patch.setattr(_names["Unpickler"], "find_class", find_class)
        return load_old(path)
