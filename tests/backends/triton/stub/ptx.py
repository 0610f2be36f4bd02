"""The part of PTX that the kernels use, run in NumPy for all threads of a launch at once."""

import ctypes
import functools
import re
from collections import defaultdict

import numpy as np

TYPES = {
    f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
    for letter, kind in {"b": "u", "u": "u", "s": "i", "f": "f"}.items()
    for bits in (8, 16, 32, 64)
    if (kind, bits) != ("f", 8)
}
WORD, WIDE = TYPES["u32"], TYPES["u64"]
ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: (a.astype("f8") * b + c).astype(a.dtype),
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "rcp": np.reciprocal,
    "min": np.fmin,
    "max": np.fmax,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}


@functools.cache
def parsed(ptx):
    """The parameters' sizes, the instructions, and where each label points."""
    head, body = ptx[ptx.index(".entry") :].split(".file")[0].split("{", 1)
    found = re.findall(r"\.param \.(\w+)[^,\n]*? (\w+_param_\d+)", head)
    instructions, labels = [], {}
    for line in (each.split("//")[0].strip() for each in body.splitlines()):
        if line.endswith(":"):
            labels[line[:-1]] = len(instructions)
            continue
        for text in map(str.strip, line.split(";")):
            text = text[1:].strip() if text.startswith("{") and "}" not in text else text
            if text and text[0] not in ".{}":
                guard, name, rest = re.match(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text).groups()
                operands = re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*", rest)
                instructions.append((guard, name.split("."), [each.strip() for each in operands]))
    return {name: TYPES[kind].itemsize for kind, name in found}, instructions, labels


def _unsigned(size):
    return np.dtype(f"u{size}")


def _members(operand):
    return [each.strip() for each in operand.strip("{}").split(",")]


class Launch:
    """Global memory is that of the launch's tensors, and no other."""

    def __init__(self, code, programs, threads, shared_bytes, tensors):
        self.sizes, self.instructions, self.labels = code
        self.count, self.threads, self.tensors = programs * threads, threads, tensors
        self.ids = np.arange(self.count)
        special = {"%tid.x": self.ids % threads, "%ctaid.x": self.ids // threads}
        self.registers = defaultdict(lambda: np.zeros(self.count, WIDE))
        for name, values in (special | {"%laneid": self.ids % 32}).items():
            self.registers[name] = values.astype(WIDE)
        self.shared = np.zeros((programs, -(-max(shared_bytes, 1) // 16) * 16), "u1")
        self.barriers, self.accesses = np.zeros(self.count, int), []
        self.problems = {"a tensor is not contiguous" for t in tensors if not t.is_contiguous()}

    @np.errstate(all="ignore")
    def run(self, parameters):
        """Returns the problems. Of threads that have parted, those furthest behind go first."""
        self.parameters = {
            name: ctypes.string_at(parameters[i], size)
            for i, (name, size) in enumerate(self.sizes.items())
        }
        places, end = np.zeros(self.count, int), len(self.instructions)
        while (place := places.min()) < end:
            guard, name, operands = self.instructions[place]
            here = places == place
            self.active = here if guard is None else here & (self.get(guard, WIDE) != 0)
            places += here
            if name[0] in ("bra", "ret"):
                places[self.active] = end if name[0] == "ret" else self.labels[operands[0]]
            else:
                do = getattr(self, f"do_{name[0]}", self.do_arithmetic)
                do(name, TYPES.get(name[-1], WIDE), *operands)
        return self.problems | self.races()

    def races(self):
        """Two threads touch one address and one writes, with no barrier of theirs in between."""
        address, thread, epoch, writes = map(np.concatenate, zip(*self.accesses, strict=True))
        is_written = np.isin(address, address[writes])
        address, thread, epoch, writes = (a[is_written] for a in (address, thread, epoch, writes))
        found = set()
        for kind, keys, who in (
            ("programs", address, thread // self.threads),
            ("threads", address * (self.barriers.max() + 1) + epoch, thread),
        ):
            written, first = np.unique(keys[writes], return_index=True)
            at = np.searchsorted(written, keys).clip(max=len(written) - 1)
            if ((written[at] == keys) & (who[writes][first][at] != who)).any():
                found.add(f"a race between {kind}")
        return found

    def get(self, operand, kind):
        if operand[0] == "!":
            return (self.registers[operand[1:]] == 0).astype(kind)
        if operand[0] == "%" or operand == "global_smem":
            return self.registers[operand].astype(_unsigned(kind.itemsize)).view(kind)
        is_float = operand[:2].lower() in ("0f", "0d")
        bits = int(operand[2:], 16) if is_float else int(operand.rstrip("U"), 0)
        return np.full(self.count, bits % 256**kind.itemsize, _unsigned(kind.itemsize)).view(kind)

    def put(self, register, values):
        """A signed number fills the register with its sign."""
        values = values.view(_unsigned(values.itemsize)) if values.dtype.kind == "f" else values
        np.copyto(self.registers[register], values, "unsafe", self.active)

    def do_ld(self, name, kind, registers, place):
        if name[1].startswith("param"):
            value = np.frombuffer(self.parameters[place[1:-1].split("+")[0]], kind)
            self.put(registers, np.repeat(value[:1], self.count))
            return
        for register, views in self.memory(name, kind, registers, place):
            values = np.zeros(self.count, kind)
            for memory, index, threads in views:
                values[threads] = memory[index]
            self.put(register, values)

    def do_st(self, name, kind, place, registers):
        for register, views in self.memory(name, kind, registers, place):
            for memory, index, threads in views:
                memory[index] = self.get(register, kind)[threads]

    def memory(self, name, kind, registers, place):
        """Each register, with the arrays that it reaches, the indices there, and the threads."""
        base, _, offset = place[1:-1].replace(" ", "").partition("+")
        threads, registers, size = self.ids[self.active], _members(registers), kind.itemsize
        start = self.registers[base].view("i8")[threads] + int(offset or 0)
        if (start % (size * len(registers))).any():
            self.problems.add("a misaligned access")
        for k, register in enumerate(registers):
            address = start + k * size
            if name[1] != "global":
                index = (threads // self.threads, address % 2**32 // size)
                yield register, [(self.shared.view(kind), index, threads)]
                continue
            writes = np.full(len(threads), name[0] == "st")
            self.accesses.append((address, threads, self.barriers[threads], writes))
            views, is_stray = [], np.ones(len(threads), bool)
            for tensor in self.tensors:
                first, length = tensor.data_ptr(), tensor.nbytes // size * size
                if (inside := (address >= first) & (address < first + length)).any():
                    memory = np.frombuffer((ctypes.c_char * length).from_address(first), kind)
                    views.append((memory, (address[inside] - first) // size, threads[inside]))
                    is_stray &= ~inside
            if is_stray.any():
                self.problems.add("an access out of bounds")
            yield register, views

    def do_bar(self, name, kind, *operands):
        self.barriers += self.active

    do_barrier = do_bar

    def do_mov(self, name, kind, result, source):
        if result[0] == "{":
            parts = _members(result)
            values = self.get(source, kind).view(_unsigned(kind.itemsize // len(parts)))
            for k, part in enumerate(parts):
                self.put(part, values[k :: len(parts)])
        elif source[0] == "{":
            parts = _members(source)
            values = [self.get(part, _unsigned(kind.itemsize // len(parts))) for part in parts]
            self.put(result, np.stack(values, 1).view(kind)[:, 0])
        else:
            value = self.get(source, kind)
            self.put(result, value != 0 if name[-1] == "pred" else value)

    do_cvta = do_mov

    def do_cvt(self, name, kind, result, source):
        self.put(result, self.get(source, kind).astype(TYPES[name[-2]]))

    def do_setp(self, name, kind, result, *operands):
        (a, b), test = (self.get(each, kind) for each in operands), name[1]
        is_nan = (a != a) | (b != b)
        if test in ("nan", "num"):
            self.put(result, is_nan == (test == "nan"))
            return
        relation = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(test, test[:2])
        self.put(result, np.where(is_nan, test.endswith("u"), getattr(a, f"__{relation}__")(b)))

    def do_selp(self, name, kind, result, a, b, condition):
        self.put(result, np.where(self.get(condition, WIDE), self.get(a, kind), self.get(b, kind)))

    def do_shl(self, name, kind, result, value, bits):
        shift = np.left_shift if name[0] == "shl" else np.right_shift
        self.put(result, shift(self.get(value, kind), self.get(bits, WORD).astype(kind)))

    do_shr = do_shl

    def do_bfe(self, name, kind, result, value, start, length):
        spare = 8 * kind.itemsize - int(length)
        self.put(result, self.get(value, kind) << kind.type(spare - int(start)) >> kind.type(spare))

    def do_shfl(self, name, kind, result, value, other, *masks):
        lane, other = self.ids % 32, self.get(other, WORD).astype(int)
        source = self.ids - lane + {"idx": other % 32, "bfly": lane ^ other}[name[2]]
        self.put(result, self.get(value, kind)[source])

    def do_arithmetic(self, name, kind, result, *operands):
        values = [self.get(each, kind) for each in operands]
        if name[-1] == "pred":
            values = [each != 0 for each in values]
        if "wide" in name:
            double = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
            values = [each.astype(double) for each in values[:2]]
            values += [self.get(each, double) for each in operands[2:]]
        if "hi" in name:
            high = values[0].astype(object) * values[1].astype(object) >> 8 * kind.itemsize
            self.put(result, (high % 256**kind.itemsize).astype(WIDE))
        elif name[0] in ("div", "rem") and kind.kind != "f":
            rest = np.fmod(*values)
            self.put(result, rest if name[0] == "rem" else (values[0] - rest) // values[1])
        else:
            self.put(result, ARITHMETIC[name[0]](*values))
