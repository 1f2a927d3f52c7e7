"""Formulas: arithmetic over other tags, in exact fractions.

Python's parser reads the text, but nothing of it is run. Each node that is allowed becomes a small
function, and any other is refused. The text, its depth and every number on the way are bounded.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any, Literal, NamedTuple

Number = int | Fraction
#: What a result is known to be, whatever the values.
Kind = Literal["bool", "whole", "fraction"]
Values = Mapping[str, Number]

MAX_LENGTH = 2000
_MAX_DEPTH = 150
_MAX_BITS = 1100  # above and below the fraction bar; the smallest float64 needs 1,075

_QUOTED = re.compile(r"`([\w.-]+)`", re.ASCII)
_UNUSABLE = re.compile(r"[^\w\s.,()+*/%&|^~<>=!`-]", re.ASCII)
_DECIMAL = re.compile(r"[\d_.]+([eE][+-]?\d{1,3})?")
_ALLOWED = (
    "a formula has numbers, tags, + - * / // % **, & | ^ ~ << >>, comparisons, and, or, not, "
    "`x if y else z`, min, max and abs"
)


class FormulaError(ValueError):
    pass


class _Term(NamedTuple):
    evaluate: Callable[[Values], Number]
    kind: Callable[[Mapping[str, Kind]], Kind]


@dataclass(frozen=True, slots=True)
class Formula:
    text: str
    #: The tags that it uses.
    names: tuple[str, ...]
    #: Raises ArithmeticError where there is no result, as for a division by zero.
    evaluate: Callable[[Values], Number] = field(compare=False, repr=False)
    #: From the kinds of the tags that it uses.
    kind: Callable[[Mapping[str, Kind]], Kind] = field(compare=False, repr=False)


def compile_formula(text: str) -> Formula:
    """Raises `FormulaError`."""
    text = " ".join(text.split())
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"is longer than the limit of {MAX_LENGTH} characters")
    if unusable := _UNUSABLE.search(text):
        raise FormulaError(f"cannot use {unusable[0]!r}; {_ALLOWED}")
    compiler = _Compiler(text)
    try:
        tree = ast.parse(compiler.source, mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise FormulaError(
            "cannot be read as arithmetic; a name such as `2nd` or `l1-l2` needs those quotes"
        ) from None
    term = compiler.term(tree.body, _MAX_DEPTH)
    return Formula(text, tuple(compiler.names), *term)


def _bounded(number: Number) -> Number:
    if max(number.numerator.bit_length(), number.denominator.bit_length()) > _MAX_BITS:
        raise OverflowError("too large a number")
    return number


def _whole(number: Number) -> int:
    if number.denominator != 1:
        raise ArithmeticError("a whole number is needed")
    return number.numerator


def _count(number: Number) -> int:
    if not 0 <= _whole(number) <= _MAX_BITS:
        raise OverflowError("no number of places")
    return int(number)


def _power(base: Number, exponent: Number) -> Number:
    size = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
    _count(max(size, 1) * abs(_whole(exponent)))
    return Fraction(base) ** int(exponent)


_Operation = tuple[Callable[..., Number], Kind | None]  # None: as whole as its operands
_OPERATORS: dict[type[ast.AST], _Operation] = {
    ast.Add: (operator.add, None),
    ast.Sub: (operator.sub, None),
    ast.Mult: (operator.mul, None),
    ast.Mod: (operator.mod, None),
    ast.Div: (Fraction, "fraction"),
    ast.FloorDiv: (operator.floordiv, "whole"),
    ast.Pow: (_power, "fraction"),
    ast.BitAnd: (lambda a, b: _whole(a) & _whole(b), "whole"),
    ast.BitOr: (lambda a, b: _whole(a) | _whole(b), "whole"),
    ast.BitXor: (lambda a, b: _whole(a) ^ _whole(b), "whole"),
    ast.LShift: (lambda a, b: _whole(a) << _count(b), "whole"),
    ast.RShift: (lambda a, b: _whole(a) >> _count(b), "whole"),
    ast.Invert: (lambda a: ~_whole(a), "whole"),
    ast.USub: (operator.neg, None),
    ast.UAdd: (operator.pos, None),
    ast.Not: (operator.not_, "bool"),
}
_COMPARISONS: dict[type[ast.AST], Callable[[Any, Any], bool]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class _Compiler:
    def __init__(self, text: str) -> None:
        self.names: dict[str, None] = {}
        # A quoted name becomes a string, which a formula has no other way to hold.
        self.source = _QUOTED.sub(r"'\1'", text)

    def term(self, node: ast.expr, depth: int) -> _Term:
        if not depth:
            raise FormulaError(f"is nested deeper than the limit of {_MAX_DEPTH}")

        def terms(*nodes: ast.expr) -> list[_Term]:
            return [self.term(it, depth - 1) for it in nodes]

        written = self.source[node.col_offset : node.end_col_offset]
        match node:
            case ast.Name(name):
                return self._tag(name)
            case ast.Constant(str(name)) if written == f"'{name}'":
                return self._tag(name)
            case ast.Attribute() if re.fullmatch(r"[\w.]+", written):
                return self._tag(written)
            case ast.Constant(int(number)):
                return _constant(number)
            case ast.Constant(float()) if _DECIMAL.fullmatch(written):
                return _constant(Fraction(written))
            case ast.BinOp(base, ast.Pow(), ast.Constant(int()) as exponent):
                return _operation((_power, None), terms(base, exponent))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _operation(_OPERATORS[type(sign)], terms(left, right))
            case ast.UnaryOp(unary, operand):
                return _operation(_OPERATORS[type(unary)], terms(operand))
            case ast.Call(ast.Name("abs"), [operand], []):
                return _operation((abs, None), terms(operand))
            case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as operands, []):
                return _operation((min if name == "min" else max, None), terms(*operands))
            case ast.Compare(left, signs, rest) if all(type(it) in _COMPARISONS for it in signs):
                return _comparison([_COMPARISONS[type(it)] for it in signs], terms(left, *rest))
            case ast.BoolOp(word, operands):
                return _logic(all if isinstance(word, ast.And) else any, terms(*operands))
            case ast.IfExp(test, then, otherwise):
                return _choice(*terms(test, then, otherwise))
        raise FormulaError(f"cannot use {written[:40]!r}; {_ALLOWED}")

    def _tag(self, name: str) -> _Term:
        self.names[name] = None
        return _Term(operator.itemgetter(name), operator.itemgetter(name))


def _constant(number: Number) -> _Term:
    kind: Kind = "whole" if number.denominator == 1 else "fraction"
    try:
        _bounded(number)
    except OverflowError:
        raise FormulaError("holds a number that is too large or too small") from None
    return _Term(lambda _: number, lambda _: "bool" if isinstance(number, bool) else kind)


def _operation(operation: _Operation, operands: list[_Term]) -> _Term:
    apply, fixed = operation

    def kind(kinds: Mapping[str, Kind]) -> Kind:
        return fixed or (
            "fraction" if "fraction" in [it.kind(kinds) for it in operands] else "whole"
        )

    return _Term(lambda values: _bounded(apply(*[it.evaluate(values) for it in operands])), kind)


def _comparison(signs: list[Callable[[Any, Any], bool]], operands: list[_Term]) -> _Term:
    def evaluate(values: Values) -> bool:
        pairs = pairwise(it.evaluate(values) for it in operands)
        return all(holds(*pair) for holds, pair in zip(signs, pairs, strict=True))

    return _Term(evaluate, lambda _: "bool")


def _logic(combine: Callable[..., bool], operands: list[_Term]) -> _Term:
    return _Term(lambda values: combine(it.evaluate(values) for it in operands), lambda _: "bool")


def _choice(test: _Term, then: _Term, otherwise: _Term) -> _Term:
    def kind(kinds: Mapping[str, Kind]) -> Kind:
        both = {then.kind(kinds), otherwise.kind(kinds)}
        return "fraction" if "fraction" in both else "whole" if "whole" in both else "bool"

    return _Term(
        lambda values: (then if test.evaluate(values) else otherwise).evaluate(values), kind
    )
