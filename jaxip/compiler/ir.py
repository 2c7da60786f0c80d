"""A typed IR of scalars, loops and buffers, which describes the work of one instance.

A back end may run several instances side by side, in which case they all enter a branch that one
of them takes. Only `masked` stores must then be withheld from the others: every address is in
range whatever the data, and nothing else that they compute is read again.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
RARELY = 1 / 16
STOP = "stop"  # The callee that says whether the host wants the program to end soon.
COMPARISONS = frozenset(["eq", "le", "lt", "ne"])

T = TypeVar("T")


@dataclass_transform(eq_default=False)
def record(cls: type[T]) -> type[T]:
    return dataclasses.dataclass(cls, eq=False, slots=True)  # type: ignore[call-overload]


class Space(enum.Enum):
    INPUT = "input"
    OUTPUT = "output"
    CONSTANT = "constant"
    WORK = "work"
    PRIVATE = "private"
    """One number, of which each trip of the loop around it has its own."""


@record
class Buffer:
    space: Space
    dtype: np.dtype
    size: int
    data: Any = None


@record
class Value:
    """A scalar that is assigned once. A plain one is a loop's counter."""

    dtype: np.dtype


@record
class Literal(Value):
    value: Any


class Address(NamedTuple):
    """The entry `offset + Σ value · stride` of a buffer."""

    buffer: Buffer
    offset: int = 0
    terms: tuple[tuple[Value, int], ...] = ()


@record
class Compute(Value):
    op: str
    args: Sequence[Value]


@record
class Load(Value):
    address: Address


@record
class Store:
    address: Address
    value: Value
    combine: str | None = None
    """An operation that merges the value with the old entry."""
    masked: bool = False
    guard: Value | None = None
    """The entry stays as it is unless this holds."""


@record
class Accumulator(Value):
    """Starts at the neutral element, and takes in `term` on each trip. It is read afterwards."""

    combine: str
    neutral: Literal
    term: Any = None


@record
class For:
    counter: Value
    start: Value
    stop: Value
    body: list["Statement"]
    parallel: bool = False
    """Whether trips may overlap. All but its combining stores may then also be repeated."""
    accumulators: list[Accumulator] = dataclasses.field(default_factory=list)


@record
class If:
    flag: Address
    body: list["Statement"]
    share: float = 1.0
    """A guess at how often it is taken."""


@record
class While:
    """Run `head`, and while it raises the flag, `body` and `head` again."""

    head: list["Statement"]
    flag: Address
    body: list["Statement"]


@record
class Call:
    """Have the host fill the `results` from the `operands`, for the instances that are here."""

    callee: Any
    operands: Sequence[Buffer]
    results: Sequence[Buffer]


@record
class Section:
    """Statements that share no value with any others, apart from counters."""

    body: list["Statement"]


Statement = Compute | Load | Store | For | If | While | Call | Section


class Program(NamedTuple):
    inputs: list[Buffer]
    outputs: list[Buffer]
    body: list[Statement]


def children(statement: Statement) -> list[Statement]:
    if isinstance(statement, While):
        return statement.head + statement.body
    return getattr(statement, "body", [])


def walk(statements: Sequence[Statement]) -> Iterator[Statement]:
    """Every statement at any depth, in order."""
    pending = list(statements[::-1])
    while pending:
        statement = pending.pop()
        yield statement
        pending += children(statement)[::-1]


class Builder:
    """Appends statements. A Python number takes the type of the operation's last value."""

    def __init__(self) -> None:
        self.body: list[Statement] = []

    def __call__(self, op: str, *args: Any, dtype: Any = None) -> Value:
        kind = [arg.dtype for arg in args if isinstance(arg, Value)][-1]
        values = [arg if isinstance(arg, Value) else Literal(kind, arg) for arg in args]
        result = np.dtype(dtype) if dtype else BOOL if op in COMPARISONS else kind
        return self.add(Compute(result, op, values))

    def add(self, statement: Any) -> Any:
        self.body.append(statement)
        return statement

    def load(self, address: Address) -> Value:
        return self.add(Load(address.buffer.dtype, address))

    @contextlib.contextmanager
    def into(self, body: list[Statement]) -> Iterator[None]:
        outer, self.body = self.body, body
        yield
        self.body = outer

    def section(self) -> contextlib.AbstractContextManager[None]:
        return self.into(self.add(Section([])).body)

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, parallel: bool = False) -> Iterator[For]:
        first, end = (n if isinstance(n, Value) else Literal(INDEX, n) for n in (start, stop))
        loop = self.add(For(Value(INDEX), first, end, [], parallel))
        with self.into(loop.body):
            yield loop
