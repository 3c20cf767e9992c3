"""`scan`, and `while` with a condition that does not depend on the point."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc.bounds import forms
from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.interpreter import Program
from jaxmc.bounds.intervals import DenseForm, Interval, Pair, constant
from jaxmc.bounds.tables import rule
from jaxmc.symbolic.node import Node
from jaxmc.xla import compat


def _pack(x: Interval, varies: bool, offsets: Pair | None) -> dict[str, Any]:
    """An interval as arrays of a fixed structure, with the slope's coordinates last."""
    if not varies:
        return {"value": x.lower}
    flags = jnp.zeros(x.shape, bool) if x.undefined is None else x.undefined
    packed = {"ends": x.ends, "undefined": flags}
    if offsets is not None and x.is_float:
        slope, *rest, _ = forms.to_dense(x, offsets)
        packed["form"] = (jnp.moveaxis(slope, 0, -1), *rest)
    return packed


def _unpack(packed: dict[str, Any], offsets: Any, flagged: bool) -> Interval:
    if "value" in packed:
        return constant(packed["value"])
    x = Interval(*packed["ends"])
    if "form" in packed:
        slope, below, above, center = packed["form"]
        low, high = (end.astype(x.dtype) for end in offsets)
        dense = DenseForm(jnp.moveaxis(slope, -1, 0), below, above, center, (low, high))
        x = forms.from_dense(x.ends, dense)
    return x.but(undefined=packed["undefined"] if flagged else None)


class _Body:
    """A loop's body, for operands laid out as constants, carries and slices."""

    def __init__(self, jaxpr: Any, operands: Sequence[Interval], start: int, count: int) -> None:
        self.consts, self.count = list(operands[:start]), count
        floats = [x.as_float or x for x in operands]
        self.offsets = forms.offsets_of(*floats) if forms.sloped(*floats) else None
        self.flagged = any(x.undefined is not None for x in operands)
        varies = [not x.exact for x in operands]
        avals = [v.aval for v in compat.open_jaxpr(jaxpr)[0].invars]
        while True:  # a carry varies if it ever comes to
            self.program = Program(jaxpr, avals, varies, slice(start, start + count))
            self.carried = varies[start : start + count]
            grown = [
                a or y.varies for a, y in zip(self.carried, self.program.outputs, strict=False)
            ]
            if grown == self.carried:
                break
            varies[start : start + count] = grown
        self.everything = [(x.ends, x.form) for x in operands]
        self.first = self.carry(operands[start : start + count])

    def carry(self, values: Sequence[Interval]) -> list[Any]:
        packed = [_pack(x, v, self.offsets) for x, v in zip(values, self.carried, strict=True)]
        return compat.vary_like(packed, self.everything)

    def step(self, carry: list[Any], slices: list[Any], side: Any) -> tuple[list[Any], list[Any]]:
        arguments = [_unpack(p, self.offsets, True) for p in carry]
        arguments += [_unpack(p, self.offsets, self.flagged) for p in slices]
        results = self.program.run(self.consts + arguments, side, self.flagged)
        stacked = [_pack(y, not y.exact, self.offsets) for y in results[self.count :]]
        return self.carry(results[: self.count]), stacked

    def finish(self, packed: list[Any]) -> list[Interval]:
        return [_unpack(p, self.offsets, self.flagged or self.program.raises_nan) for p in packed]


@rule("scan", nans="own")
def _scan(node: Node, *operands: Interval, side: Any) -> list[Interval]:
    start, count = compat.scan_layout(node.params)
    body = _Body(node.params["jaxpr"], operands, start, count)
    slices = [_pack(x, not x.exact, body.offsets) for x in operands[start + count :]]
    last, stacked = lax.scan(
        lambda carry, x: body.step(carry, x, side),
        body.first,
        slices,
        length=node.params["length"],
        reverse=node.params["reverse"],
    )
    return body.finish(last + stacked)


@rule("while", nans="own")
def _while(node: Node, *operands: Interval, side: Any) -> list[Interval]:
    skip, start = node.params["cond_nconsts"], node.params["body_nconsts"]
    body = _Body(node.params["body_jaxpr"], operands[skip:], start, len(operands) - skip - start)
    condition = node.params["cond_jaxpr"]
    varies = [not x.exact for x in operands[:skip]] + body.carried
    test = Program(condition, condition.in_avals, varies)
    if test.outputs[0].varies or test.outputs[0].shape:
        raise NoRuleError("it runs a `while_loop` whose number of steps depends on x")

    def goes_on(carry: list[Any]) -> Any:
        return test.run([*operands[:skip], *body.finish(carry)])[0].lower

    return body.finish(lax.while_loop(goes_on, lambda c: body.step(c, [], side)[0], body.first))
