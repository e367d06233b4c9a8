"""The text of one LLVM function, in which every number is a vector with an entry for each slot."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

_MOST_LINES = 60_000  # beyond them, XLA's loops compile sooner and run about as fast
_FLOATS = {4: "float", 8: "double"}
BOOL, INDEX, REAL = np.dtype(bool), np.dtype(np.int32), np.dtype(np.float64)


class UnfusableError(Exception):
    """The kernel must be left to XLA."""


@dataclass(eq=False, slots=True)
class Value:
    """A number that is known only at run time."""

    name: str
    dtype: np.dtype
    span: tuple[int, int] | None = None  # that an integer is sure to be in
    parts: tuple["Value", int] | None = None  # of an integer that is another plus a constant


Number: TypeAlias = Any  # a `Value`, or a NumPy scalar for a constant


def cells(numbers: Any, shape: Sequence[int]) -> np.ndarray:
    """An array of objects, each of which is one of the `numbers`."""
    return np.fromiter(numbers, object).reshape(shape)


def scalar_type(dtype: np.dtype) -> str:
    """LLVM's name for it."""
    if dtype.kind == "f" and dtype.itemsize in _FLOATS:
        return _FLOATS[dtype.itemsize]
    if dtype.kind in "biu":
        return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    raise UnfusableError(f"numbers of type {dtype}")


def literal(constant: np.generic) -> str:
    """With its type, and exact."""
    is_float = constant.dtype.kind == "f"
    text = f"0x{np.float64(constant.item()).view(np.uint64):016X}" if is_float else int(constant)
    return f"{scalar_type(constant.dtype)} {text}"


class Code:
    """`mask` is the slots that have come to the present line. Only those may write, or keep a loop going."""

    def __init__(self, width: int, mask: Number) -> None:
        self.width, self.mask = width, mask
        self.lines: list[str] = []
        self.entry: list[str] = []  # the function's first lines
        self.globals: dict[str, str] = {}  # each line, by what it defines
        self._known: dict[str, Value] = {}
        self._tables: dict[bytes, tuple[str | None, np.ndarray]] = {}

    def type(self, dtype: np.dtype) -> str:
        """Of a vector."""
        return f"<{self.width} x {scalar_type(dtype)}>"

    def text(self, number: Number) -> str:
        """As an operand."""
        return number.name if isinstance(number, Value) else f"splat ({literal(number)})"

    def typed(self, number: Number) -> str:
        """As an operand that needs its type."""
        return f"{self.type(number.dtype)} {self.text(number)}"

    def anew(self, instruction: str, dtype: np.dtype = REAL) -> Value:
        """Its result at this line."""
        if len(self.lines) > _MOST_LINES:
            raise UnfusableError("too many instructions")
        value = Value(f"%v{len(self.lines)}", dtype)
        self.lines.append(f"{value.name} = {instruction}")
        return value

    def once(self, instruction: str, dtype: np.dtype = REAL) -> Value:
        """Its result, from an earlier line if there is one."""
        if instruction not in self._known:
            self._known[instruction] = self.anew(instruction, dtype)
        return self._known[instruction]

    def call(self, result: str, function: str, arguments: Sequence[str], dtype: np.dtype) -> Value:
        """Of a function that has no effects, with typed `arguments`."""
        types = ", ".join(each.rsplit(" splat ", 1)[0].rsplit(" %", 1)[0] for each in arguments)
        pure = "nounwind willreturn speculatable memory(none)"
        self.globals[function] = f"declare {result} @{function}({types}) {pure}"
        return self.once(f"call {result} @{function}({', '.join(arguments)})", dtype)

    def table(self, numbers: np.ndarray) -> str | None:
        """The address of those `numbers` [k] in memory, unless some are not constant."""
        key = numbers.tobytes()  # the objects' addresses, which `_tables` keeps from being reused
        if key not in self._tables:
            name = None if Value in map(type, numbers) else f"@table{len(self._tables)}"
            self._tables[key] = name, numbers
            if name:
                kind, entries = scalar_type(numbers[0].dtype), ", ".join(map(literal, numbers))
                self.globals[name] = (
                    f"{name} = private constant [{len(numbers)} x {kind}] [{entries}]"
                )
        return self._tables[key][0]

    def split(self, number: Number) -> list[str]:
        """Each slot's entry, with its type."""
        whole, kind = self.typed(number), scalar_type(number.dtype)
        return [
            f"{kind} {self.once(f'extractelement {whole}, i32 {slot}').name}"
            for slot in range(self.width)
        ]

    def gathered(self, entries: Sequence[Value], dtype: np.dtype) -> Value:
        """The vector of those `entries`."""
        vector = Value("poison", dtype)
        for slot, entry in enumerate(entries):
            part = f"{scalar_type(dtype)} {entry.name}"
            vector = self.once(f"insertelement {self.typed(vector)}, {part}, i32 {slot}", dtype)
        return vector

    def variable(self, first: Number) -> Value:
        """The address of a number that changes in a loop or a branch."""
        place = Value(f"%a{len(self.entry)}", first.dtype)
        self.entry.append(f"{place.name} = alloca {self.type(first.dtype)}")
        self.assign(place, first)
        return place

    def assign(self, place: Value, number: Number) -> None:
        """To a `variable`, in all slots."""
        self.lines.append(f"store {self.typed(number)}, ptr {place.name}")

    def current(self, place: Value) -> Value:
        """What a `variable` holds."""
        return self.anew(f"load {self.type(place.dtype)}, ptr {place.name}", place.dtype)

    def label(self) -> str:
        """Of this line, for `only` to go back to."""
        name = f"l{len(self.lines)}"
        self.lines += [f"br label %{name}", f"{name}:"]
        return name

    @contextmanager
    def provided(self, condition: str, back_to: str | None = None) -> Iterator[None]:
        """Lines that are run if one typed `condition` holds."""
        name, outside = f"b{len(self.lines)}", len(self._known)
        self.lines += [f"br {condition}, label %{name}, label %{name}.end", f"{name}:"]
        yield
        while len(self._known) > outside:
            self._known.popitem()
        self.lines += [f"br label %{back_to or name + '.end'}", f"{name}.end:"]

    @contextmanager
    def only(self, mask: Number, back_to: str | None = None) -> Iterator[None]:
        """Lines for the slots in `mask`, which are skipped if there is none."""
        bits = self.once(f"bitcast {self.typed(mask)} to i{self.width}")
        some = self.once(f"icmp ne i{self.width} {bits.name}, 0")
        outside, self.mask = self.mask, mask
        with self.provided(f"i1 {some.name}", back_to):
            yield
        self.mask = outside
