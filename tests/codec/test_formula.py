from fractions import Fraction

import pytest

from gateway.codec.formula import FormulaError, compile_formula

VALUES = {"a": 6, "b": -4, "half": Fraction(1, 2), "zero": 0, "l1-l2": 400, "in.2": 3, "if": 9}


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("a * 65536 + 0x10", 393232),
        ("0.1 + 0.2 * a", Fraction(13, 10)),
        ("a / b", Fraction(-3, 2)),
        ("a // b", -2),
        ("a % b", -2),
        ("-a ** 2 + 10 ** b", Fraction(-359999, 10000)),
        ("(a << 4 | 1) ^ 3 & ~1", 99),
        ("a >> 1", 3),
        ("-a if b < 0 else a", -6),
        ("b < zero <= half != a", True),
        ("a and not zero or b", True),
        ("min(a, b, half) + max(a, 7) + abs(b)", 7),
        ("a / zero if zero else 1e3", 1000),
        ("`l1-l2` + `in.2` +\n `if`", 412),
    ],
)
def test_arithmetic_is_exact(text, result):
    assert compile_formula(text).evaluate(VALUES) == result


@pytest.mark.parametrize(
    "text",
    [
        *("a / zero", "a % zero", "zero ** b", "a & half", "a << b", "a ** half"),
        *("a ** a ** a ** a", "1 << a * 1000", "a * 1e300 * 1e300", "a / 1e300 / 1e300"),
    ],
)
def test_some_have_no_result_and_none_grows_without_bound(text):
    with pytest.raises(ArithmeticError):
        compile_formula(text).evaluate(VALUES)


@pytest.mark.parametrize(
    "text",
    [
        *("", "a +", "a b", "__import__('os')", "open(a)", "a[0]", "'a'", "a # b", "lambda: a"),
        *("(a, b)", "a if b", "a is b", "a in b", "min(a)", "abs(a, b)", "max(*a, b)", "a(1)"),
        *("(a + 1).real", "1j * a", "None", "...", "(b := a)", "1e999 * a", "1e9999 * a", "ä"),
        *("-" * 1999 + "a", "(" * 999 + "a" + ")" * 999, "a+" * 1000 + "a", "b`a`", "`a` `b`"),
    ],
    ids=lambda it: it[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(FormulaError):
        compile_formula(text)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("n * 2 + flag", "whole"),
        ("n ** 2", "whole"),
        ("n / 2", "fraction"),
        ("n * 0.5", "fraction"),
        ("x // 2", "whole"),
        ("max(n, x)", "fraction"),
        ("x > 3 and flag", "bool"),
        ("flag", "bool"),
        ("n if flag else flag", "whole"),
    ],
)
def test_the_kind_of_the_result_is_known_beforehand(text, kind):
    assert compile_formula(text).kind({"n": "whole", "x": "fraction", "flag": "bool"}) == kind
