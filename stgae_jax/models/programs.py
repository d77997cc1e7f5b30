"""Compiling the programs that the host calls, and keeping them on disk for later processes.

A *host program* is a jitted function that Python calls directly, never from inside another `jit`.
So it can have its own options for XLA, and its machine code can be saved and loaded again without
tracing. A *hurried* program is compiled without optimisations, which pays for a short recording.

The commands wrap their work in `keeping_programs`. Nothing in the cache is needed: a command
without it is only slower. docs/speed.md gives what the cache and each of XLA's options gain.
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

_CPU_OPTIONS = {
    # The YNNPACK library gets matrix products alone, since XLA's own code is quicker for the rest.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # In bits. XLA would use only 256, even where the processor has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}
# These make compiling several times as quick, and the code slower.
_HURRIED_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
_LAPACK_CALL = b"lapack_"  # how the names of LAPACK's routines begin, in a program that calls them
_MOST_CACHE_BYTES = 2**30
_LEAST_SECONDS = 0.2  # that a program must take to compile, for JAX's own cache to keep it
# JAX's warning about an entry of its cache that it could not use.
_CACHE_FAULT = re.compile(
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<entry>.*?)'"
)

# `keeping_programs` and `hurrying` set these for the code inside their blocks.
_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)
_HURRIED = ContextVar("hurried", default=False)


@contextmanager
def keeping_programs() -> Iterator[None]:
    """Keep what is compiled in this block on disk for later processes, and reuse what is there.

    Host programs are kept as machine code, under a name that is known without tracing them. All
    others go to JAX's own cache, in the same folder. That is JAX_COMPILATION_CACHE_DIR if it is
    set, or else a folder in the user's cache, which is first trimmed to its size limit.
    """
    own_folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder("compiled")
    settings = {}
    if own_folder:
        settings = {
            "jax_compilation_cache_dir": str(own_folder),
            "jax_persistent_cache_min_compile_time_secs": _LEAST_SECONDS,
        }
        with suppress(OSError):
            _drop_oldest(own_folder)
    in_effect = jax.config.values | settings
    folder = in_effect["jax_enable_compilation_cache"] and in_effect["jax_compilation_cache_dir"]
    show_warning = warnings.showwarning

    def show_or_mend(message: Warning | str, *more: Any, **named: Any) -> None:
        """Show a warning unless it is about JAX's cache. Delete our entries that JAX can't read."""
        if not (fault := _CACHE_FAULT.match(str(message))):
            show_warning(message, *more, **named)
        elif own_folder and fault["action"] == "reading":
            # JAX never replaces an entry, even one that a killed run left half written.
            with suppress(OSError):
                for entry in own_folder.glob(f"{fault['entry']}-*"):
                    entry.unlink()

    # The user's folder may be a bucket, which only JAX can write to.
    token = _FOLDER.set(Path(folder) if folder and "://" not in folder else None)
    warnings.showwarning = show_or_mend
    try:
        with _jax_cache_settings(settings):
            yield
    finally:
        warnings.showwarning = show_warning
        _FOLDER.reset(token)


@contextmanager
def hurrying(hurried: bool) -> Iterator[None]:
    """Compile the host programs that this block makes quickly, into slow code, if `hurried`.

    That pays where the work is too short to earn back the time that optimising takes.
    """
    token = _HURRIED.set(hurried)
    try:
        yield
    finally:
        _HURRIED.reset(token)


def quick_compiling() -> dict[str, Any]:
    """Return options for `jax.jit` with which a CPU program compiles sooner, and then runs slower.

    They suit a gradient through the denoiser in a short experiment. Only those that this release
    of JAX knows are given, and on another device none.

    Examples:
        >>> import jax, stgae_jax as sj
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=sj.quick_compiling())
        >>> int(double(3))
        6
    """
    return dict(_compiler_options(hurried=True) or {})


def jit_for_one_core(function: Callable[..., Any], hurried: bool = False) -> Any:
    """Jit a function with the XLA options that suit a CPU, or with none on another device.

    The result is for calls from the host, and cannot be nested in another `jit`. If `hurried`, it
    compiles quickly into slow code.
    """
    return jax.jit(function, compiler_options=_compiler_options(hurried))


def with_cpu_options(function: Any) -> Callable[..., Any]:
    """Wrap a pmapped function so that its first call compiles it with the options that suit a CPU.

    `jax.pmap` takes no compiler options itself. All calls must have the same shapes. With several
    processes the function is returned as it is, since a program that is compiled ahead of time
    refuses one process's share of a batch.
    """
    if jax.process_count() > 1:
        return function
    compiled: list[Compiled] = []

    def run(*arguments: Any) -> Any:
        """Call the compiled program, after compiling it if this is the first call."""
        if not compiled:
            compiled.append(function.lower(*arguments).compile(_compiler_options(hurried=False)))
        return compiled[0](*arguments)

    return run


def host_program(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """Jit a function for calls from the host, with its machine code cached on disk if that is on.

    Any thread may call the result. Whether it is cached and hurried is decided now, by the
    `keeping_programs` and `hurrying` blocks around this call.

    Args:
        function: what to compile. Its module and its name identify it in the cache.
        static: how many of its first arguments are static. Those must be frozen dataclasses or
            plain values, and the others trees of arrays.
    """
    program_for = partial(_host_program, _FOLDER.get(), _HURRIED.get(), function)
    return lambda *arguments: program_for(arguments[:static])(*arguments[static:])


@lru_cache(256)
def _host_program(folder: Path | None, hurried: bool, function: Any, static_args: tuple) -> Any:
    """Bind a function's static arguments, and return it compiled, as a function of the others.

    With a folder, the machine code for each set of argument shapes is loaded from there, or is
    compiled and saved there. With None, this is a plain `jit`.
    """
    bound = partial(function, *static_args)
    if folder is None:
        return jit_for_one_core(bound, hurried)

    @cache
    def for_shapes(tree: Any, shapes: tuple) -> Compiled:
        """Load or compile the program for arguments with this tree structure and these shapes."""

        def compile_it() -> Compiled:
            return jit_for_one_core(bound, hurried).lower(*tree.unflatten(shapes)).compile()

        about = function.__module__, function.__name__, *static_args, str(tree), shapes, hurried
        code, just_compiled = _read_or_compile(folder, about, compile_it)
        return just_compiled or load_program(code)

    def run(*arguments: Any) -> Any:
        """Call the program that fits these arguments' shapes and dtypes."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return for_shapes(tree, shapes)(*arguments)

    return run


def machine_code(about: tuple, compile_it: Callable[[], Compiled]) -> bytes:
    """Return a serialised program for `load_program`: from the cache, or else newly compiled.

    Args:
        about: plain values and dataclasses that together identify the program in the cache.
        compile_it: compiles the program. It is called only if the cache does not have it.
    """
    code, _ = _read_or_compile(_FOLDER.get(), about, compile_it)
    return code


def load_program(code: bytes) -> Compiled:
    """Turn the result of `machine_code` into a program that can be called.

    The bytes are unpickled and run, so they must come from a source that is trusted.
    """
    load = partial(deserialize_and_load, execution_devices=jax.local_devices()[:1])
    # XLA links the code without the GIL, so SciPy is imported meanwhile.
    with ThreadPoolExecutor(1) as pool:
        program = pool.submit(load, *pickle.loads(code))
        if _LAPACK_CALL in code:
            set_up_lapack()
    return program.result()


@cache
def set_up_lapack() -> None:
    """Make SciPy's LAPACK routines available to XLA, by lowering a call that needs them.

    JAX sets them up while it lowers such a call. A program that is only loaded skips that step.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _read_or_compile(
    folder: Path | None, about: tuple, compile_it: Callable[[], Compiled]
) -> tuple[bytes, Compiled | None]:
    """Read a program's machine code from the cache, or compile it and try to save it there.

    Args:
        folder: the cache, or None to compile without one.
        about: the values that identify the program.
        compile_it: compiles the program.

    Returns:
        The machine code, and the program itself if it had to be compiled, or else None.
    """
    path = folder / f"program-{_cache_key(about)}" if folder else None
    if path:
        with suppress(OSError), path.open("rb") as file:
            # Damaged machine code could crash the process, so the file starts with a checksum.
            checksum = file.read(hashlib.sha256().digest_size)
            code = file.read()
            if checksum == hashlib.sha256(code).digest():
                return code, None
    # A program from JAX's own cache would lose its kernels when it is serialised again.
    with _jax_cache_settings({"jax_enable_compilation_cache": False}):
        program = compile_it()
        code = pickle.dumps(serialize(program))
    if path:
        with suppress(InputError), written_whole(path) as file:
            file.write(hashlib.sha256(code).digest() + code)
    return code, program


def _cache_key(about: tuple) -> str:
    """Return a hash of everything that a program's machine code depends on.

    Besides the values in `about`, that is the libraries' versions, this package's files, JAX's
    settings and the hardware.
    """
    plain = [(type(x), asdict(x)) if is_dataclass(x) else x for x in about]  # type: ignore[arg-type]
    versions = jax.__version__, jaxlib.__version__, flax.__version__, package_stamp()
    settings = jax.config.values, os.environ.get("XLA_FLAGS")
    # A home folder may be shared by machines with other processors.
    processor = np.show_config("dicts")["SIMD Extensions"]
    device = jax.local_devices()[0]
    machine = platform.machine(), processor, device.id, device.device_kind
    return digest((plain, versions, settings, machine))


@contextmanager
def _jax_cache_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Apply these settings of JAX's compilation cache in this block, then restore the old ones."""

    def apply(values: dict[str, Any]) -> None:
        """Set these JAX options, and restart JAX's cache so that it takes them up."""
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
    """Delete the folder's oldest files until the rest fit in `_MOST_CACHE_BYTES`."""
    total = 0
    for entry in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_CACHE_BYTES:
            entry.unlink()


@cache
def _compiler_options(hurried: bool) -> dict[str, Any] | None:
    """Return the CPU options that this XLA accepts, or None if the default device is not a CPU."""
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
