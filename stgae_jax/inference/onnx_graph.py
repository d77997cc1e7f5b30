"""A JAX function as an ONNX graph, primitive by primitive.

The graph has no loops or branches, and stores every value as float32, booleans too. That keeps to
operators which game engines and browsers have.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx
from jax import Array
from jax.extend import core
from onnx import TensorProto, helper, numpy_helper

_OPSET, _IR_VERSION = 15, 8

Value = str | np.ndarray
"""The name of a node's output, or a constant."""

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
_REDUCTIONS = {"max": "ReduceMax", "min": "ReduceMin", "or": "ReduceMax", "and": "ReduceMin"}
_REARRANGING = {"gather", "rev", "dynamic_slice", "split", "unstack"}


def to_onnx(
    function: Callable[..., Sequence[Array]], inputs: dict[str, tuple[int, ...]], outputs: list[str]
) -> onnx.ModelProto:
    """`function` takes float32 arrays of the named shapes, and returns one for each output."""
    graph, arguments = _Graph(), [jax.ShapeDtypeStruct(s, jnp.float32) for s in inputs.values()]
    traced = jax.make_jaxpr(function)(*arguments)
    for name, value in zip(outputs, graph.run(traced, list(inputs)), strict=True):
        graph.nodes.append(helper.make_node("Identity", [graph.name(value)], [name]))

    needed, nodes = set(outputs), []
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
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple, onnx.TensorProto] = {}

    def run(self, closed: core.ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        given = [*map(np.asarray, closed.consts), *arguments]
        values: dict[Any, Value] = dict(zip(jaxpr.constvars + jaxpr.invars, given, strict=True))

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, core.Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._convert(equation, [read(atom) for atom in equation.invars])
            results = results if isinstance(results, list) else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def name(self, value: Value, dtype: type = np.float32) -> str:
        if isinstance(value, str):
            return value
        array: np.ndarray = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return self.constants[key].name

    def _node(self, kind: str, *inputs: Value, whole: Sequence[Any] = (), **attributes: Any) -> str:
        """`whole` are further inputs that are integers, such as shapes and axes."""
        names = [*map(self.name, inputs), *(self.name(x, np.int64) for x in whole)]
        self.nodes.append(helper.make_node(kind, names, [f"v{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def _reshape(self, x: Value, shape: Sequence[int]) -> Value:
        return self._node("Reshape", x, whole=[shape]) if isinstance(x, str) else x.reshape(shape)

    def _transpose(self, x: Value, order: Sequence[int]) -> Value:
        if list(order) == sorted(order):
            return x
        return self._node("Transpose", x, perm=order) if isinstance(x, str) else x.transpose(order)

    def _where(self, condition: Value, yes: Value, no: Value) -> str:
        return self._node("Where", self._node("Cast", condition, to=TensorProto.BOOL), yes, no)

    def _convert(self, equation: core.JaxprEqn, xs: list[Value]) -> Value | list[Value]:
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [atom.aval for atom in equation.invars]
        result: Any = equation.outvars[0].aval
        if name in _CALLS:
            return self.run(params[_CALLS[name]], xs)
        if name == "custom_linear_solve":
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
        if name in _REARRANGING and not any(isinstance(x, str) for x in xs[1:]):
            # Where the primitive puts each index tells what to gather.
            places = np.arange(avals[0].size, dtype=np.float32).reshape(avals[0].shape)
            flat = self._reshape(xs[0], [-1])
            return jax.tree.map(
                lambda indices: self._node("Gather", flat, whole=[indices]),
                equation.primitive.bind(places, *xs[1:], **params),
            )
        if name == "dot_general":
            return self._product(xs, avals, result.shape, params["dimension_numbers"])
        return self._simple(name, params, xs, avals, result)

    def _simple(self, name: str, params: Any, xs: list[Value], avals: list[Any], out: Any) -> Value:
        x, node = xs[0], self._node
        if name in _ELEMENTWISE:
            return node(_ELEMENTWISE[name], *xs)
        if name in _COMPARISONS:
            return node("Cast", node(_COMPARISONS[name], *xs), to=TensorProto.FLOAT)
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
                return x if avals[0].size == out.size else node("Expand", x, whole=[out.shape])
            case "slice":
                ends, steps = params["limit_indices"], params["strides"] or [1] * out.ndim
                return node(
                    "Slice", x, whole=[params["start_indices"], ends, range(out.ndim), steps]
                )
            case "concatenate":
                filled = (x for x, aval in zip(xs, avals, strict=True) if aval.size)
                return node("Concat", *filled, axis=params["dimension"])
            case "pad" if not any(inner for *_, inner in params["padding_config"]):
                widths = self.name(np.array(params["padding_config"]).T[:2].ravel(), np.int64)
                return node("Pad", x, widths, xs[1])
            case ["reduce", "sum"]:
                return node("ReduceSum", x, whole=[params["axes"]], keepdims=0)
            case ["reduce", kind] if kind in _REDUCTIONS:
                return node(_REDUCTIONS[kind], x, axes=params["axes"], keepdims=0)
        raise NotImplementedError(f"No ONNX rule for JAX's {name} of {avals}.")

    def _product(self, xs: list[Value], avals: list[Any], shape: tuple, dimensions: Any) -> Value:
        matrices = []
        for side, (x, aval, inner, batch) in enumerate(zip(xs, avals, *dimensions, strict=True)):
            free = [axis for axis in range(aval.ndim) if axis not in (*inner, *batch)]
            groups = [batch] * bool(batch) + ([inner, free] if side else [free, inner])
            sizes = [math.prod(aval.shape[axis] for axis in group) for group in groups]
            order = [axis for group in groups for axis in group]
            matrices.append(self._reshape(self._transpose(x, order), sizes))
        return self._reshape(self._node("MatMul", *matrices), shape)


def _cholesky(matrix: Array) -> Array:
    rows = []
    for k in range(len(matrix)):
        rows.append(matrix[k : k + 1] / jnp.sqrt(matrix[k : k + 1, k : k + 1]))
        matrix -= rows[-1].T * rows[-1]
    return jnp.concatenate(rows).T * np.tri(len(matrix), dtype=np.float32)


def _triangular_solve(
    matrix: Array, right: Array, *, left_side: bool, lower: bool, transpose_a: bool, **_: bool
) -> Array:
    assert left_side
    matrix, lower = (matrix.T, not lower) if transpose_a else (matrix, lower)
    eye = np.eye(len(matrix), dtype=np.float32)
    diagonal = (matrix * eye).sum(1, keepdims=True)
    strict, right = matrix * (1 - eye) / diagonal, right / diagonal
    for k in range(len(matrix))[:: 1 if lower else -1]:
        right -= strict[:, k : k + 1] * right[k : k + 1]
    return right


# Primitives that ONNX lacks, in terms of those that it has.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_REWRITES: dict[str, Callable[..., Array]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "integer_pow": lambda x, y: reduce(operator.mul, [x] * y),
    "square": lambda x: x * x,
    "ne": lambda a, b: ~(a == b),
    "is_finite": lambda x: jnp.abs(x) <= np.finfo(np.float32).max,
    "stack": lambda *xs, axis: jnp.concatenate([jnp.expand_dims(x, axis) for x in xs], axis),
}
