"""Programs that the host calls: each on a core of its own, and for a command, quick to start."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, is_dataclass
from functools import cache, lru_cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.system import digest, package_stamp

# XLA's defaults suit one large program that has all the cores.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# It compiles in a seventh of the time, and runs five times as long.
_HURRIED = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


class Startup(NamedTuple):
    hurried: bool = False  # for work that takes less time than compiling it well
    traces: Path | None = None  # keeps traced programs from one process to the next


_STARTUP = ContextVar("startup", default=Startup())  # noqa: B039


@contextmanager
def starting(startup: Startup) -> Iterator[None]:
    token = _STARTUP.set(startup)
    try:
        yield
    finally:
        _STARTUP.reset(token)


def jit_for_one_core(function: Callable[..., Any], hurried: bool = False) -> Any:
    """Only for calls from the host: it cannot be nested in another `jit`."""
    return jax.jit(function, compiler_options=_compiler_options(hurried))


def host_program(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """For one core. The first `static` arguments are frozen dataclasses or plain values."""
    startup = _STARTUP.get()
    return lambda *given: _host_program(function, given[:static], startup)(*given[static:])


@lru_cache(256)
def _host_program(function: Callable[..., Any], fixed: tuple, startup: Startup) -> Any:
    @wraps(function)
    def bound(*arguments: Any) -> Any:
        return function(*fixed, *arguments)

    folder, plain = startup.traces, [asdict(x) if is_dataclass(x) else x for x in fixed]  # type: ignore[arg-type]
    if folder is None:
        return jit_for_one_core(bound, startup.hurried)

    @cache
    def for_shapes(tree: Any, shapes: tuple) -> Callable[..., Any]:
        def trace() -> bytes:
            return bytes(jax.export.export(jax.jit(bound))(*tree.unflatten(shapes)).serialize())

        about = function.__name__, [*map(type, fixed)], plain, str(tree), shapes
        traced = jax.export.deserialize(bytearray(kept(folder, about, trace)))
        return jit_for_one_core(traced.call, startup.hurried)

    def run(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return for_shapes(tree, shapes)(*arguments)

    return run


def kept(folder: Path, about: object, make: Callable[[], bytes]) -> bytes:
    """A program from the cache. Its file starts with a SHA-256, since a damaged one could crash."""
    versions = jax.__version__, version("jaxlib"), version("flax"), package_stamp()
    setting = jax.default_backend(), jax.config.values
    path, content = folder / f"program-{digest((versions, setting, about))}", b""
    with suppress(OSError):
        content = path.read_bytes()
    if content[:32] == hashlib.sha256(content[32:]).digest():
        return content[32:]
    program = make()
    with suppress(InputError), written_whole(path) as file:
        file.write(hashlib.sha256(program).digest() + program)
    return program


@cache
def _compiler_options(hurried: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    return _known_to_xla(_CPU_OPTIONS | (_HURRIED if hurried else {}))


def _known_to_xla(options: dict[str, Any]) -> dict[str, Any]:
    """Return those of the options that this release of XLA accepts.

    XLA has no list of its options to ask for, so an empty program is compiled with them. Its error
    names the option that it refuses, which is quicker than trying each option alone.
    """
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        refused = options.keys() & re.findall(r"\w+", str(error))
        others = {name: value for name, value in options.items() if name not in refused}
        return _known_to_xla(others) if refused else {}
    return options
