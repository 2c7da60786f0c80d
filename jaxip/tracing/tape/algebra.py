"""Arithmetic on arrays of references, which makes no node for what it can tell beforehand.

As in a sparse matrix, a product with a constant zero is zero, even if its other factor is NaN.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxip.tracing.tape import operations as ops
from jaxip.tracing.tape.graph import INFINITY, MINUS_INFINITY, ONE, ZERO, Graph, Refs
from jaxip.tracing.tape.operations import Operation

Known = tuple[Any, Any]  # Where a result needs no new node, and what it is there.
POSITIVE = np.int32(~1)  # Clears the sign of a reference.
SAFE_POWER = 100  # Of two. It and its reciprocal are normal floats in any precision.


def negate(refs: Any, where: Any = True) -> Refs:
    return refs ^ (where & (refs != ZERO))


def _is_negated(refs: Any) -> Any:
    return (refs & 1) == 1


class Algebra(Graph):
    def apply(self, operation: Operation, *operands: Any, known: tuple[Known, ...] = ()) -> Refs:
        """`operation` on broadcast operands. The first of the `known` results that holds counts."""
        shape = np.broadcast(*operands).shape
        results, unknown = np.empty(shape, np.int32), np.ones(shape, bool)
        for holds, result in reversed(known):
            np.copyto(results, result, where=holds)
            np.copyto(unknown, False, where=holds)
        count = np.count_nonzero(unknown)
        if count:
            rows = np.empty((len(operands), count), np.int32)
            for row, operand in zip(rows, operands, strict=True):
                row[:] = _where(operand, unknown)
            results[unknown] = self._compute(operation, rows)
        return results

    def _compute(self, operation: Operation, rows: Refs) -> Refs:
        constant = self.is_constant(rows)
        foldable = np.logical_and.reduce(constant)
        if operation.fold is None or not foldable.any():
            rows = self.plain(rows, constant)
            return self.node(operation, *(np.sort(rows, axis=0) if operation.commutes else rows))
        results = np.empty(foldable.size, np.int32)
        with np.errstate(all="ignore"):
            results[foldable] = self.constant(operation.fold(*self.values(rows[:, foldable])))
        if not foldable.all():
            results[~foldable] = self._compute(operation, rows[:, ~foldable])
        return results

    def plain(self, refs: Refs, constant: np.ndarray | None = None) -> Refs:
        """`refs`, with a node of its own for each negation but those of constants."""
        negated = _is_negated(refs) & ~(self.is_constant(refs) if constant is None else constant)
        if negated.any():
            refs = refs.copy()
            refs[negated] = self.node(ops.NEG, refs[negated] & POSITIVE)
        return refs

    def add(self, a: Any, b: Any) -> Refs:
        if not np.any((a | b) & 1):  # As in most sums, and half the work.
            return self.apply(ops.ADD, a, b, known=((a == ZERO, b), (b == ZERO, a)))
        unlike, flipped = _is_negated(a ^ b), _is_negated(a)
        left, right = a & POSITIVE, b & POSITIVE
        plus = (a == ZERO, b), (b == ZERO, a)
        trivial = (a == ZERO) | (b == ZERO)
        sums = self.apply(ops.ADD, left, right, known=((trivial | unlike, ZERO),))
        differences = np.where(flipped, right, left), np.where(flipped, left, right)
        others = (*plus, (~unlike, negate(sums, flipped)))
        return self.apply(ops.SUB, *differences, known=others)

    def sub(self, a: Any, b: Any) -> Refs:
        return self.add(a, negate(b))

    def mul(self, a: Any, b: Any) -> Refs:
        left, right = a & POSITIVE, b & POSITIVE
        known = ((a == ZERO) | (b == ZERO), ZERO), (left == ONE, right), (right == ONE, left)
        return negate(self.apply(ops.MUL, left, right, known=known), _is_negated(a ^ b))

    def div(self, a: Any, b: Any) -> Refs:
        left, right = a & POSITIVE, b & POSITIVE
        known: tuple[Known, ...] = ((a == ZERO) & (b != ZERO), ZERO), (right == ONE, left)
        # A product is cheaper, and by a power of two it is the same.
        mantissas, powers = np.frexp(self.magnitudes[right >> 1])
        exact = (mantissas == 0.5) & (np.abs(powers) < SAFE_POWER)
        if exact.any():
            inverse = self.constant(np.where(exact, np.ldexp(2.0, -powers * exact), 0.0))
            known = *known, (exact, self.mul(left, inverse))
        return negate(self.apply(ops.DIV, left, right, known=known), _is_negated(a ^ b))

    def abs(self, a: Any) -> Refs:
        a = a & POSITIVE
        return self.apply(ops.ABS, a, known=((self.is_unsigned(a), a),))

    def max(self, a: Any, b: Any) -> Refs:
        return self.apply(ops.MAX, a, b, known=(self._dominates(a, b), self._dominates(b, a)))

    def _dominates(self, a: Any, b: Any) -> Known:
        return (a == b) | (b == MINUS_INFINITY) | ((b == ZERO) & self.is_unsigned(a)), a

    def min(self, a: Any, b: Any) -> Refs:
        return self.apply(
            ops.MIN, a, b, known=(((a == b) | (b == INFINITY), a), (a == INFINITY, b))
        )

    def less(self, a: Any, b: Any) -> Refs:
        never = (a == b) | (a == INFINITY) | (b == MINUS_INFINITY)
        return self.apply(
            ops.LESS, a, b, known=((never | (b == ZERO) & self.is_unsigned(a), ZERO),)
        )

    def both(self, p: Any, q: Any) -> Refs:
        """`q` may be anything where `p` is false."""
        return self._choose(p, np.where(p == q, ONE, q), ZERO)

    def either(self, p: Any, q: Any) -> Refs:
        return self._choose(p, ONE, q)

    def invert(self, p: Any) -> Refs:
        return self._choose(p, ZERO, ONE)

    def select(self, flag: Any, a: Any, b: Any) -> Refs:
        """A choice between a value and a choice that holds that value is a single choice."""
        for outer_holds, inner_holds in itertools.product((True, False), repeat=2):
            inner, other = (a, b) if outer_holds else (b, a)
            merging = self.operands[inner >> 1, 2 if inner_holds else 1] == other
            if not np.any(merging & (other != ZERO)):
                continue
            nested, second, *options = self.options(inner)
            merging &= nested & ~self.is_constant(other)
            reached, second = (np.where(merging, each, ZERO) for each in (flag, second))
            merged = self.both(
                reached if outer_holds else self.invert(reached),
                second if inner_holds else self.invert(second),
            )
            pairs = (merged, flag), (options[0 if inner_holds else 1], a), (other, b)
            flag, a, b = (np.where(merging, *pair) for pair in pairs)
        return self._choose(flag, a, b)

    def assuming_false(self, flags: Refs, refs: Refs) -> Refs:
        """`refs`, without the selections that these `flags` decide if no instance raises them."""
        results = np.where(np.isin(refs, flags), ZERO, refs)
        deciding = self.options(results)[0] & (results > flags.min(initial=2 * self.size))
        if deciding.any():
            nodes, places = np.unique(results[deciding], return_inverse=True)
            old = np.stack(self.options(nodes)[1:])
            new = self.assuming_false(flags, old)
            changed = np.any(new != old, axis=0)
            nodes[changed] = self.select(*new[:, changed])
            results[deciding] = nodes[places]
        return results

    def options(self, refs: Any) -> tuple[Any, ...]:
        """Where `refs` are selections, and their three operands."""
        operands, selected = (
            self.operands[refs >> 1],
            self.kinds[refs >> 1] == self.kind(ops.SELECT),
        )
        return selected & ~_is_negated(refs), operands[..., 0], operands[..., 1], operands[..., 2]

    def _choose(self, flag: Any, a: Any, b: Any) -> Refs:
        selected, original, if_true, if_false = self.options(flag)
        inverted = selected & (if_true == ZERO) & (if_false == ONE)
        if inverted.any():
            flag, a, b = (np.where(inverted, *pair) for pair in ((original, flag), (b, a), (a, b)))
        known = ((flag == ONE) | (a == b), a), (flag == ZERO, b), ((a == ONE) & (b == ZERO), flag)
        return self.apply(ops.SELECT, flag, a, b, known=known)

    def reduce(
        self, combine: Callable[[Refs, Refs], Refs], empty: Any, terms: Refs, groups: Any, size: int
    ) -> Refs:
        """Combine the terms of each of `size` groups, in pairs. `empty` is the neutral term."""
        kept = terms != empty
        terms, groups = terms[kept], _where(groups, kept)
        order = np.lexsort((terms, groups))
        terms, groups, results = terms[order], groups[order], np.full(size, empty, np.int32)
        ranks = np.arange(groups.size) - np.searchsorted(groups, groups)
        for _ in range(int(ranks.max(initial=0)).bit_length()):
            leading = ranks & 1 == 0
            seconds = np.flatnonzero(~leading)
            terms[seconds - 1] = combine(terms[seconds - 1], terms[seconds])
            terms, groups, ranks = terms[leading], groups[leading], ranks[leading] >> 1
        results[groups] = terms
        return results

    def sum(self, terms: Refs, groups: Any, size: int) -> Refs:
        return self.reduce(self.add, ZERO, terms, groups, size)

    def dot(self, a: Refs, b: Refs) -> Refs:
        """The sums of products along the last axis."""
        products = self.mul(a, b)
        shape = products.shape[:-1]
        groups = np.arange(np.prod(shape, dtype=int)).reshape(*shape, 1)
        return self.sum(products, groups, groups.size).reshape(shape)


def _where(array: Any, mask: np.ndarray) -> np.ndarray:
    return (array if np.shape(array) == mask.shape else np.broadcast_to(array, mask.shape))[mask]
