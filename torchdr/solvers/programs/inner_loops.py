"""Savings in Inductor's innermost loops that a C++ compiler is not allowed to make.

Each edits the generated source, and leaves alone any line that it does not recognise.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Any
from unittest import mock

# The loop over vectors, up to its closing brace, with the pragma that must stay next to it.
_VECTOR_LOOP = re.compile(
    r"(?:^ *#pragma .*\n)?^(?P<indent> *)for\(int64_t (?P<counter>x\d+)=.*\n"
    r"(?P=indent)\{\n *\{\n *if\(C10_LIKELY.*\n(?s:.*?)^(?P=indent)\}\n",
    re.MULTILINE,
)
_REGION = re.compile(r"#pragma omp parallel.*")
_DEFINITION = re.compile(r"auto (?P<name>tmp\d+) = (?P<value>.*)")
_BROADCAST = re.compile(r"at::vec::Vectorized<(?:float|double)>\(tmp\d+\);")
_BOUNDED = re.compile(r"at::vec::(?P<kind>maximum|minimum)\(tmp\d+, (?P<bound>tmp\d+)\);")
_CLAMPS = {"maximum": "clamp_min", "minimum": "clamp_max"}


@contextlib.contextmanager
def tightened() -> Iterator[None]:
    from torch._inductor.async_compile import AsyncCompile

    build = AsyncCompile.cpp_pybinding

    def build_edited(self: AsyncCompile, types: list[str], source: str) -> Any:
        for edit in (with_early_scalars, with_private_pointers, with_plain_clamps):
            source = edit(source)
        return build(self, types, source)

    with mock.patch.object(AsyncCompile, "cpp_pybinding", build_edited):
        yield


def with_early_scalars(source: str) -> str:
    """Load steps, weights and taps once a row. For all the compiler knows, a store changes them."""
    return _VECTOR_LOOP.sub(_hoisted, source)


def with_private_pointers(source: str) -> str:
    """Give each thread its own copy of the pointers, which it would reload for the same reason."""
    pointers = ", ".join(re.findall(r"\* (\w+_ptr\d+)", source.partition("{")[0]))
    return _REGION.sub(rf"\g<0> firstprivate({pointers})", source) if pointers else source


def with_plain_clamps(source: str) -> str:
    """Clamp to a scalar in one instruction instead of three. A NaN in the vector still passes."""
    values: dict[str, str] = {}

    def edited(line: re.Match[str]) -> str:
        values[line["name"]] = line["value"]
        bounded = _BOUNDED.fullmatch(line["value"])
        if bounded and _BROADCAST.fullmatch(values.get(bounded["bound"], "")):
            return line[0].replace(bounded["kind"], _CLAMPS[bounded["kind"]])
        return line[0]

    return _DEFINITION.sub(edited, source)


def _hoisted(loop: re.Match[str]) -> str:
    if _is_collapsed(loop):
        return loop[0]
    # Deeper lines are under a mask, and an index that names a `tmp` is worked out in the loop.
    start = rf"^({loop['indent']} {{12}}auto tmp\d+ = )"
    scalar = re.compile(rf"{start}(in_ptr\d+\[(?!.*(?:tmp|{loop['counter']})).*\]);$", re.MULTILINE)
    names: dict[str, str] = {}
    body = scalar.sub(lambda m: f"{m[1]}{names.setdefault(m[2], f'early{len(names)}')};", loop[0])
    loads = "".join(f"const auto {name} = {load};\n" for load, name in names.items())
    return f"{{\n{loads}{body}}}\n" if names else loop[0]


def _is_collapsed(loop: re.Match[str]) -> bool:
    """Whether OpenMP merges it with the loops round it, so that nothing may stand between them."""
    since_pragma = loop.string[: loop.start()].rpartition("#pragma omp")[2]
    merged = re.match(r".*collapse\((\d+)\)", since_pragma)
    return merged is not None and since_pragma.count("for(") < int(merged[1])
