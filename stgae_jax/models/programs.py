"""Programs that the host calls, with their options for XLA, and the cache that keeps them.

Nothing in the cache is needed: a command without it is only slower. docs/speed.md gives what the
cache and each of XLA's options gain.
"""

import hashlib
import os
import pickle
import platform
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, is_dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import flax
import jax
import jaxlib
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from stgae_jax.errors import InputError
from stgae_jax.formats.replacing import written_whole
from stgae_jax.system import cache_folder, digest, package_stamp

# The YNNPACK library gets matrix products alone, since XLA's own code is quicker for the rest.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_HURRIED_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
_MOST_BYTES = 2**30
_LEAST_SECONDS = 0.2  # of compiling, for JAX to keep a program
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")

_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)
_HURRIED = ContextVar("hurried", default=False)


@contextmanager
def keeping_programs() -> Iterator[None]:
    """Keep what is compiled in this block for later processes, as the commands do.

    Host programs are kept as machine code under a name that is known without tracing them. All
    others go to JAX's own cache, in the same folder.
    """
    own = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder("compiled")
    settings, show = {}, warnings.showwarning
    if own:
        settings = {
            "jax_compilation_cache_dir": str(own),
            "jax_persistent_cache_min_compile_time_secs": _LEAST_SECONDS,
        }
        with suppress(OSError):
            _drop_oldest(own)
    chosen = jax.config.values | settings
    folder = chosen["jax_enable_compilation_cache"] and chosen["jax_compilation_cache_dir"]

    def show_or_mend(message: Warning | str, *more: Any, **named: Any) -> None:
        if not (fault := _CACHE_FAULT.match(str(message))):
            show(message, *more, **named)
        elif own and fault[1] == "reading":
            # JAX never replaces an entry, even one that a killed run left half written.
            with suppress(OSError):
                for entry in own.glob(f"{fault[2]}-*"):
                    entry.unlink()

    # The user's folder may be a bucket, which only JAX can write to.
    token = _FOLDER.set(Path(folder) if folder and "://" not in folder else None)
    warnings.showwarning = show_or_mend
    try:
        with _jax_cache(settings):
            yield
    finally:
        warnings.showwarning = show
        _FOLDER.reset(token)


@contextmanager
def hurrying(hurried: bool) -> Iterator[None]:
    """Compile this block's host programs quickly, into slow code, if the work is short."""
    token = _HURRIED.set(hurried)
    try:
        yield
    finally:
        _HURRIED.reset(token)


def jit_for_one_core(function: Callable[..., Any], hurried: bool = False) -> Any:
    """Jit a function for calls from the host. It cannot be nested in another `jit`."""
    return jax.jit(function, compiler_options=_compiler_options(hurried))


def with_cpu_options(function: Any) -> Callable[..., Any]:
    """Compile a pmapped function on its first call, with the options that suit a CPU.

    `jax.pmap` takes no compiler options itself. All calls must have the same shapes.
    """
    compiled: list[Compiled] = []

    def run(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(function.lower(*arguments).compile(_compiler_options(hurried=False)))
        return compiled[0](*arguments)

    return run


def host_program(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """Jit for one core, where the first `static` arguments are frozen dataclasses or plain values.

    Any thread may call the result. It is kept and hurried as the blocks around this call say.
    """
    compiled = partial(_host_program, _FOLDER.get(), _HURRIED.get(), function)
    return lambda *given: compiled(given[:static])(*given[static:])


@lru_cache(256)
def _host_program(folder: Path | None, hurried: bool, function: Any, fixed: tuple) -> Any:
    bound = partial(function, *fixed)
    if folder is None:
        return jit_for_one_core(bound, hurried)

    @cache
    def for_shapes(tree: Any, shapes: tuple) -> Compiled:
        def compile_it() -> Compiled:
            return jit_for_one_core(bound, hurried).lower(*tree.unflatten(shapes)).compile()

        about = function.__module__, function.__name__, *fixed, str(tree), shapes, hurried
        code, fresh = _kept(folder, about, compile_it)
        return fresh or load_program(code)

    def run(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return for_shapes(tree, shapes)(*arguments)

    return run


def machine_code(about: tuple, compile_it: Callable[[], Compiled]) -> bytes:
    """Return a program for `load_program`, from the cache if it has one that `about` describes."""
    return _kept(_FOLDER.get(), about, compile_it)[0]


def load_program(code: bytes) -> Compiled:
    """Load the result of `machine_code`, which is trusted as a program is."""
    load = partial(deserialize_and_load, execution_devices=jax.local_devices()[:1])
    # XLA links the code without the GIL, so SciPy is imported meanwhile.
    with ThreadPoolExecutor(1) as pool:
        program = pool.submit(load, *pickle.loads(code))
        set_up_lapack()
    return program.result()


@cache
def set_up_lapack() -> None:
    """Import SciPy's LAPACK for XLA. JAX does so when it lowers a call, which loading skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _kept(
    folder: Path | None, about: tuple, compile_it: Callable[[], Compiled]
) -> tuple[bytes, Compiled | None]:
    """Return machine code, and the program too if it had to be compiled."""
    if path := folder and folder / f"program-{_key(about)}":
        with suppress(OSError), path.open("rb") as kept:
            # Damaged machine code could crash the process.
            checksum, code = kept.read(hashlib.sha256().digest_size), kept.read()
            if checksum == hashlib.sha256(code).digest():
                return code, None
    # A program from JAX's own cache would lose its kernels when it is serialised again.
    with _jax_cache({"jax_enable_compilation_cache": False}):
        code = pickle.dumps(serialize(program := compile_it()))
    if path:
        with suppress(InputError), written_whole(path) as file:
            file.write(hashlib.sha256(code).digest() + code)
    return code, program


def _key(about: tuple) -> str:
    plain = [(type(x), asdict(x)) if is_dataclass(x) else x for x in about]  # type: ignore[arg-type]
    versions = jax.__version__, jaxlib.__version__, flax.__version__, package_stamp()
    settings = jax.config.values, os.environ.get("XLA_FLAGS")
    # A home folder may be shared by machines with other processors.
    processor, device = np.show_config("dicts")["SIMD Extensions"], jax.local_devices()[0]
    machine = platform.machine(), processor, device.id, device.device_kind
    return digest((plain, versions, settings, machine))


@contextmanager
def _jax_cache(settings: dict[str, Any]) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads its cache's settings only once

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


def _drop_oldest(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()


@cache
def _compiler_options(hurried: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    return _known_to_xla(_CPU_OPTIONS | (_HURRIED_OPTIONS if hurried else {}))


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
