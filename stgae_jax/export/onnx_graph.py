"""A JAX function as an ONNX graph, primitive by primitive.

The graph has no loops or branches, and stores every value as float32, booleans too. That keeps to
operators which game engines and browsers have.

`to_onnx` traces the function to a jaxpr, JAX's list of primitive operations, and `_Graph` adds ONNX
nodes for each. What depends only on constants is computed here and now. A runtime pays for every
node, so the translation also avoids reshapes and casts where it can.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx
from jax import Array
from jax.extend import core
from onnx import TensorProto, helper, numpy_helper

from stgae_jax.export.short_forms import short_form_of

_OPSET = 15
_IR_VERSION = 8

Value = str | np.ndarray
"""The name of a node's output, or a constant."""

# JAX's primitives, and ONNX's operators for them. On zeros and ones, "and" is the minimum.
_ELEMENTWISE = {
    name: name.capitalize()
    for name in "abs add cos div exp log max min mul neg pow sin sqrt sub tanh".split()  # noqa: SIM905
} | {"logistic": "Sigmoid", "and": "Min", "or": "Max"}
_COMPARISONS = {
    "eq": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
}
_REDUCTIONS = {
    "sum": "ReduceSum",
    "max": "ReduceMax",
    "min": "ReduceMin",
    "or": "ReduceMax",
    "and": "ReduceMin",
}
_FEW_NUMBERS = 16  # are gathered as quickly as they are sliced
# These only move numbers about, so with constant indices each is a Gather.
_REARRANGING = {"gather", "rev", "dynamic_slice", "split", "unstack"}


def to_onnx(
    function: Callable[..., Sequence[Array]], inputs: dict[str, tuple[int, ...]], outputs: list[str]
) -> onnx.ModelProto:
    """Translate a JAX function to a checked ONNX model.

    Args:
        function: Takes a float32 array for each input, and returns an array for each output.
        inputs: The names and shapes of its arguments, in order.
        outputs: The names for its results, in order.

    Raises:
        NotImplementedError: It uses a primitive that has no translation.
    """
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in inputs.values()]
    traced = jax.make_jaxpr(function)(*arguments)
    graph = _Graph()
    for name, value in zip(outputs, graph.run(traced, list(inputs)), strict=True):
        graph.nodes.append(helper.make_node("Identity", [graph.name(value)], [name]))

    # Walk back from the outputs, to keep only the nodes and constants that they depend on.
    needed = set(outputs)
    nodes = []
    for node in reversed(graph.nodes):
        if node.output[0] in needed:
            needed.update(node.input)
            nodes.append(node)
    tensor = partial(helper.make_tensor_value_info, elem_type=TensorProto.FLOAT)
    body = helper.make_graph(
        nodes[::-1],
        "stgae",
        [tensor(name, shape=shape) for name, shape in inputs.items()],
        [tensor(name, shape=x.shape) for name, x in zip(outputs, traced.out_avals, strict=True)],
        [constant for constant in graph.constants.values() if constant.name in needed],
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(body, opset_imports=opsets, ir_version=_IR_VERSION)
    onnx.checker.check_model(model, full_check=True)
    return model


class _Graph:
    """An ONNX graph under construction.

    Its methods take and return `Value`s. Some of the nodes that they add end up unused, and
    `to_onnx` drops those.
    """

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple, onnx.TensorProto] = {}
        # Each node's output, by its operator, inputs and attributes, so that none is made twice.
        self._made: dict[tuple, str] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        # The rest remember how a value came about, so that a later node can be saved.
        # For a Reshape's result: its input.
        self._originals: dict[str, str] = {}
        # For some values: a function that makes them anew in another shape, or returns None.
        self._remakes: dict[str, Callable[[tuple[int, ...]], str | None]] = {}
        # For a Gemm's result: a function that makes it anew with a term added.
        self._sums: dict[str, Callable[[Value], str]] = {}
        # For a comparison's result: the booleans from before they were cast to float32.
        self._booleans: dict[str, str] = {}

    def run(self, closed: core.ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        """Add the nodes that compute a jaxpr from these arguments, and return its results."""
        jaxpr = closed.jaxpr
        given = [*map(np.asarray, closed.consts), *arguments]
        values: dict[Any, Value] = dict(zip(jaxpr.constvars + jaxpr.invars, given, strict=True))

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, core.Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            for atom, x in zip(equation.invars, inputs, strict=True):
                if isinstance(x, str):
                    self._shapes[x] = atom.aval.shape
            results = self._convert(equation, inputs)
            results = results if isinstance(results, list) else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def name(self, value: Value, dtype: type = np.float32) -> str:
        """Return a value's name in the graph. A constant is stored as `dtype`, and only once."""
        if isinstance(value, str):
            return value
        array: np.ndarray = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return self.constants[key].name

    def _node(
        self, kind: str, *inputs: Value, integers: Sequence[Any] = (), **attributes: Any
    ) -> str:
        """Add a node of the operator `kind`, unless it is there, and return its output's name.

        `integers` are further, constant inputs that are stored as int64, such as shapes and axes.
        """
        names = [*map(self.name, inputs), *(self.name(x, np.int64) for x in integers)]
        key = kind, *names, str(attributes)
        if key not in self._made:
            self._made[key] = f"v{len(self.nodes)}"
            self.nodes.append(helper.make_node(kind, names, [self._made[key]], **attributes))
        return self._made[key]

    def _reshape(self, x: Value, shape: Sequence[int]) -> Value:
        """Return `x` in this shape. A Reshape node is the last resort, and two never follow."""
        if not isinstance(x, str):
            return x.reshape(shape)
        x = self._originals.get(x, x)
        if self._shapes.get(x) == tuple(shape):
            return x
        if x in self._remakes and (remade := self._remakes[x](tuple(shape))):
            self._shapes[remade] = tuple(shape)
            return remade
        result = self._node("Reshape", x, integers=[shape])
        self._originals[result] = x
        self._shapes[result] = tuple(shape)
        return result

    def _broadcasting(self, xs: Sequence[Value]) -> list[Value]:
        """Return an elementwise node's operands, less the reshapes that broadcasting would do.

        Those are the reshapes that only put axes of length 1 in front.
        """
        xs = list(xs)
        for place, x in enumerate(xs):
            if isinstance(x, str) and (original := self._originals.get(x, "")) in self._shapes:
                shape, old_shape = self._shapes[x], self._shapes[original]
                ranks = [len(self._shapes.get(y, ())) if isinstance(y, str) else y.ndim for y in xs]
                # Another operand must have as many axes, or the result would lose some.
                rank_is_kept = len(shape) <= max(ranks[:place] + ranks[place + 1 :], default=0)
                if rank_is_kept and shape == (1,) * (len(shape) - len(old_shape)) + old_shape:
                    xs[place] = original
        return xs

    def _transpose(self, x: Value, order: Sequence[int]) -> Value:
        """Return `x` with its axes in this order, adding a node only if one is needed."""
        if list(order) == sorted(order):
            return x
        if not isinstance(x, str):
            return x.transpose(order)
        result = self._node("Transpose", x, perm=order)
        self._shapes[result] = tuple(self._shapes[x][axis] for axis in order)
        return result

    def _where(self, condition: Value, yes: Value, no: Value) -> str:
        """Add a node that takes `yes` where the condition is not zero, and `no` elsewhere."""
        condition, yes, no = self._broadcasting([condition, yes, no])
        if not isinstance(condition, str):
            return self._node("Where", self.name(condition, bool), yes, no)
        flags = self._booleans.get(condition) or self._node("Cast", condition, to=TensorProto.BOOL)
        return self._node("Where", flags, yes, no)

    def _convert(self, equation: core.JaxprEqn, xs: list[Value]) -> Value | list[Value]:
        """Translate one primitive with the inputs `xs`, and return its result or results.

        Calls are inlined, and a primitive of constants is computed. A `cond` on a variable runs
        both branches and selects. What needs no such treatment goes to `_simple`.
        """
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [atom.aval for atom in equation.invars]
        result: Any = equation.outvars[0].aval
        if name == "jit" and (short := short_form_of(params["name"], params["jaxpr"])):
            return self.run(short, xs)
        if name in _CALLS:
            return self.run(params[_CALLS[name]], xs)
        if name == "custom_linear_solve":
            # The inputs are the constants of four jaxprs, and then the right-hand sides.
            matvec, vecmat, solve, transposed = params["const_lengths"]
            constants = xs[matvec + vecmat :][:solve]
            rights = xs[matvec + vecmat + solve + transposed :]
            return self.run(params["jaxprs"].solve, constants + rights)
        if name == "cond":
            if not isinstance(xs[0], str):
                return self.run(params["branches"][int(xs[0])], xs[1:])
            no, yes = (self.run(branch, xs[1:]) for branch in params["branches"])
            return [self._where(xs[0], *pair) for pair in zip(yes, no, strict=True)]
        if not any(isinstance(x, str) for x in xs):
            return jax.tree.map(np.asarray, equation.primitive.bind(*xs, **params))
        if name in _REWRITES:
            return self.run(jax.make_jaxpr(partial(_REWRITES[name], **params))(*avals), xs)
        if name == "split" and avals[0].size > _FEW_NUMBERS * len(params["sizes"]):
            return self.run(jax.make_jaxpr(partial(_sliced, **params))(*avals), xs)
        if name in _REARRANGING and not any(isinstance(x, str) for x in xs[1:]):
            # Where the primitive puts each index tells what to gather.
            places = np.arange(avals[0].size, dtype=np.float32).reshape(avals[0].shape)
            moved = equation.primitive.bind(places, *xs[1:], **params)
            return jax.tree.map(lambda x: self._gather(xs[0], places, np.asarray(x)), moved)
        if name == "dot_general":
            return self._product(xs, avals, result.shape, params["dimension_numbers"])
        return self._simple(name, params, xs, avals, result)

    def _gather(self, x: Value, places: np.ndarray, wanted: np.ndarray) -> Value:
        """Add a Gather that picks numbers out of `x`.

        `places` has the shape of `x`, and numbers its elements from 0. `wanted` has the shape of
        the result, and holds the number of each element to pick. Whole rows are gathered if that
        can be done, which is far quicker than number by number.
        """
        # Try the longest rows first. A row is the last `rank` axes, so rank 0 always works.
        for rank in range(min(places.ndim - 1, wanted.ndim), -1, -1) if wanted.size else [0]:
            row = places.shape[places.ndim - rank :]
            rows = places.reshape(-1, *row)
            if wanted.shape[wanted.ndim - rank :] == row:
                firsts = wanted.reshape(*wanted.shape[: wanted.ndim - rank], math.prod(row))[..., 0]
                indices = (firsts // math.prod(row)).astype(int)
                if np.array_equal(rows[indices], wanted):
                    break
        source = self._reshape(x, rows.shape)

        def gathered(shape: tuple[int, ...]) -> str | None:
            """Gather straight into this shape, or return None if it does not end in whole rows."""
            outer = len(shape) - len(row)
            if outer < 0 or shape[outer:] != row:
                return None
            return self._node("Gather", source, integers=[indices.reshape(shape[:outer])])

        result = str(gathered(wanted.shape))
        self._remakes[result] = gathered
        return result

    def _slice(self, x: Value, params: Any, before: tuple[int, ...], after: tuple[int, ...]) -> str:
        """Add the Slice for JAX's `params`, which takes `x` from the shape `before` to `after`."""
        starts, steps = params["start_indices"], params["strides"] or [1] * len(after)
        bounds = [starts, params["limit_indices"], range(len(after)), steps]
        result = self._node("Slice", x, integers=bounds)
        cut = [axis for axis, size in enumerate(after) if size != before[axis]]

        def indexed(shape: tuple[int, ...]) -> str | None:
            """Use one Gather if `shape` only drops the one axis that was cut, else return None."""
            if len(cut) != 1 or shape != after[: cut[0]] + after[cut[0] + 1 :]:
                return None
            return self._node("Gather", x, integers=[starts[cut[0]]], axis=cut[0])

        self._remakes[result] = indexed
        return result

    def _reduce(self, kind: str, x: Value, axes: Sequence[int], before: tuple[int, ...]) -> str:
        """Add the reduction `kind` over these axes of `x`, whose shape is `before`."""
        # In this opset, ReduceSum takes its axes as an input, and the others as an attribute.
        named: Any = {"integers": [axes]} if kind == "ReduceSum" else {"axes": axes}
        make = partial(self._node, kind, x, **named)
        result = make(keepdims=0)
        with_axes_kept = tuple(1 if axis in axes else size for axis, size in enumerate(before))
        self._remakes[result] = lambda shape: make(keepdims=1) if shape == with_axes_kept else None
        return result

    def _simple(self, name: str, params: Any, xs: list[Value], avals: list[Any], out: Any) -> Value:
        """Translate a primitive that has a counterpart among ONNX's operators.

        `name` and `params` are the primitive's. `avals` describe the shapes and types of its inputs
        `xs`, and `out` those of its result.
        """
        x, node = xs[0], self._node
        if name == "add" and isinstance(x, str) and x in self._sums and avals[0].shape == out.shape:
            return self._sums[x](xs[1])
        if name in _ELEMENTWISE:
            return node(_ELEMENTWISE[name], *self._broadcasting(xs))
        if name in _COMPARISONS:
            flags = node(_COMPARISONS[name], *self._broadcasting(xs))
            numbers = node("Cast", flags, to=TensorProto.FLOAT)
            self._booleans[numbers] = flags
            return numbers
        match name.split("_", 1) if name.startswith("reduce_") else name:
            case "stop_gradient" | "copy":
                return x
            case "convert_element_type" if out.dtype.kind == "f" or avals[0].dtype == bool:
                return x
            case "not":
                return node("Sub", np.ones(()), x)
            case "select_n":
                return self._where(x, xs[2], xs[1])
            case "reshape" | "squeeze":
                return self._reshape(x, out.shape)
            case "transpose":
                return self._transpose(x, params["permutation"])
            case "broadcast_in_dim":
                shape = np.ones(out.ndim, int)
                shape[list(params["broadcast_dimensions"])] = avals[0].shape
                x = self._reshape(x, shape.tolist())
                return x if avals[0].size == out.size else node("Expand", x, integers=[out.shape])
            case "slice":
                return self._slice(x, params, avals[0].shape, out.shape)
            case "concatenate":
                filled = (x for x, aval in zip(xs, avals, strict=True) if aval.size)
                return node("Concat", *filled, axis=params["dimension"])
            case "pad" if not any(inner for *_, inner in params["padding_config"]):
                widths = self.name(np.array(params["padding_config"]).T[:2].ravel(), np.int64)
                return node("Pad", x, widths, xs[1])
            case ["reduce", kind] if kind in _REDUCTIONS:
                return self._reduce(_REDUCTIONS[kind], x, params["axes"], avals[0].shape)
        raise NotImplementedError(f"No ONNX rule for JAX's {name} of {avals}.")

    def _product(self, xs: list[Value], avals: list[Any], shape: tuple, dimensions: Any) -> Value:
        """Translate JAX's `dot_general`, with these dimension numbers and a result of `shape`.

        A^T B of two matrices is one Gemm. Otherwise the operands are rearranged for a MatMul, to
        (batch, free, inner) and (batch, inner, free).
        """
        if [x.ndim for x in avals] == [2, 2] and dimensions == (((0,), (0,)), ((), ())):
            make = partial(self._node, "Gemm", *xs, transA=1)
            result = make()
            self._sums[result] = make
            return result
        matrices, matrix_shapes = [], []
        operands = zip(xs, avals, *dimensions, strict=True)
        for is_right, (x, aval, inner, batch) in enumerate(operands):
            free = [axis for axis in range(aval.ndim) if axis not in (*inner, *batch)]
            groups = [batch] * bool(batch) + ([inner, free] if is_right else [free, inner])
            sizes = [math.prod(aval.shape[axis] for axis in group) for group in groups]
            matrix_shapes.append(sizes)
            order = [axis for group in groups for axis in group]
            matrices.append(self._reshape(self._transpose(x, order), sizes))
        product = self._node("MatMul", *matrices)
        self._shapes[product] = (*matrix_shapes[0][:-1], matrix_shapes[1][-1])
        return self._reshape(product, shape)


def _sliced(x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    """Split `x` along an axis into parts of these sizes, with a slice for each."""
    return [jax.lax.slice_in_dim(x, *ends, axis=axis) for ends in pairwise(np.cumsum([0, *sizes]))]


# Primitives that call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
# Primitives that ONNX lacks, in terms of those that it has.
_REWRITES: dict[str, Callable[..., Array]] = {
    "integer_pow": lambda x, y: reduce(operator.mul, [x] * y),
    "square": lambda x: x * x,
    "ne": lambda a, b: ~(a == b),
    "is_finite": lambda x: jnp.abs(x) <= np.finfo(np.float32).max,
    "stack": lambda *xs, axis: jnp.concatenate([jnp.expand_dims(x, axis) for x in xs], axis),
}
