"""Pyomo expressions as CasADi's, which have exact sparse derivatives."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from formulations.common.errors import InputError

JUMPS = frozenset({"Expr_if", "floor", "ceil"})
KINKS = JUMPS | {"abs", "min", "max"}
_SAME_NAME = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil neg"
# By their codes, since CasADi's operators take ten times as long to find out their arguments' types.
_UNARY = {name: getattr(casadi, f"OP_{name.upper()}") for name in _SAME_NAME.split()} | {
    "abs": casadi.OP_FABS
}
_BINARY = {
    "sum": casadi.OP_ADD,
    "prod": casadi.OP_MUL,
    "mon": casadi.OP_MUL,
    "div": casadi.OP_DIV,
    "pow": casadi.OP_POW,
    "min": casadi.OP_FMIN,
    "max": casadi.OP_FMAX,
    "<": casadi.OP_LT,
    "<=": casadi.OP_LE,
    "==": casadi.OP_EQ,
}
_OTHERS: dict[str, Callable[..., Any]] = {"log10": casadi.log10, "Expr_if": casadi.if_else}


def _name_operation(node: Any) -> str:
    if isinstance(node, relational_expr.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, relational_expr.RelationalExpression):
        return "==" if isinstance(node, relational_expr.EqualityExpression) else type(node).__name__
    return "sum" if isinstance(node, numeric_expr.SumExpression) else str(node.getname())


def _is_signed_square(parts: list[Any]) -> bool:
    """Whether a product is like q·|q|, which is smooth although |q| is not."""
    for size, other in (parts, parts[::-1]):
        if size.is_op(casadi.OP_FABS) and size.dep(0).is_symbolic():
            return bool(casadi.substitute(other, size.dep(0), casadi.SX(0)).is_zero())
    return False


class Translator(StreamBasedExpressionVisitor):  # type: ignore[misc]
    """`find_symbol` gives the symbol of a free variable or a parameter, or None for one that stands for its value."""

    def __init__(self, find_symbol: Callable[[Any], Any]) -> None:
        super().__init__()
        self._find_symbol = find_symbol
        self._named: dict[int, Any] = {}
        self.kinks: list[tuple[str, bool]] = []
        """Each function that is not smooth, and whether a variable is among its arguments."""

    def __call__(self, expression: Any) -> Any:
        return self.walk_expression(expression)

    def initializeWalker(self, node: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, node, 0)

    def beforeChild(self, _: Any, node: Any, __: int) -> tuple[bool, Any]:
        if not hasattr(node, "is_expression_type"):
            return False, casadi.SX(float(node))
        if node.is_expression_type():
            return id(node) not in self._named, self._named.get(id(node))
        is_fixed = node.is_variable_type() and node.fixed
        if not is_fixed and (symbol := self._find_symbol(node)) is not None:
            return False, symbol
        if (value := pyo.value(node, exception=False)) is None:
            raise InputError(f"{node.name} has no value; give it one")
        return False, casadi.SX(float(value))

    def exitNode(self, node: Any, parts: list[Any]) -> Any:
        if node.is_named_expression_type():
            return self._named.setdefault(id(node), parts[0])
        name = _name_operation(node)
        if name in KINKS and not all(part.is_constant() for part in parts):
            self.kinks.append((name, not node.is_fixed()))
        if name == "prod" and ("abs", True) in self.kinks[-2:] and _is_signed_square(parts):
            self.kinks.remove(("abs", True))
        if name in _BINARY:
            return reduce(partial(casadi.SX.binary, _BINARY[name]), parts) if parts else casadi.SX(0.0)
        if name in _UNARY:
            return casadi.SX.unary(_UNARY[name], *parts)
        if name not in _OTHERS:
            raise InputError(f"the function {name!r} has no derivative here; write the model without it")
        return _OTHERS[name](*parts)
