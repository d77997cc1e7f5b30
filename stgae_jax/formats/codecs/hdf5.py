"""HDF5, by h5py: plain arrays, and the tables that pandas stores in it, as DeepLabCut's are."""

import io
import json
import pickletools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.columns import Arrays, Edits, Field, Label, Table, plain_arrays
from stgae_jax.formats.exports import as_arrays
from stgae_jax.formats.files import check_bytes, check_numbers
from stgae_jax.formats.recording import Recording

_DEEPLABCUT_FIELDS = ("x", "y", "z", "likelihood")


def read_hdf5(path: Path) -> Arrays | Table:
    """Read an HDF5 file's datasets as arrays, or its pandas table as a table."""
    data = path.read_bytes()

    def save(file: BinaryIO, changed: dict) -> None:
        with _h5py().File(copy := io.BytesIO(data), "r+") as target:
            for steps, array in changed.items():
                name = "/".join(filter(None, steps))
                if array.dtype != target[name].dtype:
                    attributes = dict(target.pop(name).attrs)
                    target.create_dataset(name, data=array).attrs.update(attributes)
                target[name][...] = array
        file.write(copy.getbuffer())

    with _opened(data) as source:
        datasets = _datasets(source)
        fields = {name: _field(data, name, dataset) for name, dataset in datasets.items()}
        for name, dataset in datasets.items():
            if "values_block_0_kind" in dataset.attrs or name.endswith("/block0_values"):
                pickled = bytes(dataset.attrs.get("values_block_0_kind", b""))
                return _pandas_table(fields, name, pickled, save)
        # A rate or a unit is often an attribute of the file.
        stated = {name: np.asarray(x) for name, x in source.attrs.items() if np.ndim(x) == 0}
    facts = [Field((name,), (), x.dtype, x.copy) for name, x in stated.items() if x.dtype != object]
    return plain_arrays("HDF5 arrays", [*facts, *fields.values()], save)


def export_hdf5(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as new HDF5, with the arrays of our own .npz."""
    h5py, buffer = _h5py(), io.BytesIO()
    with h5py.File(buffer, "w") as target:
        for name, value in as_arrays(recording).items():
            array = np.asarray(value)
            target[name] = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
    file.write(buffer.getbuffer())


def _h5py() -> Any:
    return import_extra("h5py", "formats", "An HDF5 file")


@contextmanager
def _opened(data: bytes) -> Iterator[Any]:
    h5py = _h5py()
    try:
        with h5py.File(io.BytesIO(data), "r") as source:
            yield source
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"It cannot be read as HDF5: {str(error).rstrip('.')}.") from None


def _datasets(source: Any) -> dict[str, Any]:
    """List the datasets. Links are not followed, and data in other files is passed over."""
    found: dict[str, Any] = {}
    source.visititems(found.__setitem__)
    return {
        name: x
        for name, x in found.items()
        if isinstance(x, _h5py().Dataset)
        and x.shape is not None
        and not (x.external or x.is_virtual)
    }


def _field(data: bytes, name: str, dataset: Any) -> Field:
    """Describe a dataset without loading it."""
    is_text, dimensions = _h5py().check_string_dtype(dataset.dtype), tuple[str, ...]()
    with suppress(ValueError, TypeError):  # SLEAP and xarray name the axes so
        dimensions = tuple(map(str, json.loads(dataset.attrs.get("dims", "[]"))))
    path, dtype = (*name.split("/"), *[None] * dataset.ndim), dataset.dtype
    load = partial(_loaded, data, name)
    dimensions = dimensions if len(dimensions) == dataset.ndim else ()
    return Field(path, dataset.shape, np.dtype(str) if is_text else dtype, load, None, dimensions)


def _loaded(data: bytes, name: str) -> np.ndarray:
    """Load one dataset from a file's bytes."""
    with _opened(data) as source:
        dataset = source[name]
        check_bytes(dataset.size * dataset.dtype.itemsize)
        if dataset.size and not dataset.id.get_storage_size():
            raise InputError(f"Its array {name!r} has a shape, but nothing was stored in it.")
        if _h5py().check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr("utf-8", "replace")[()], str)
        return np.asarray(dataset[()])


def _pandas_table(
    fields: dict[str, Field], name: str, pickled: bytes, save: Callable[[BinaryIO, dict], None]
) -> Table:
    """Read one block of numbers, in either of pandas' formats."""
    field = fields[name]
    try:
        if pickled:
            check_numbers(field.shape[0], field.dtype["values_block_0"].shape[0])
            values, columns = field.load()["values_block_0"], _columns_in(pickled)
        else:
            check_numbers(*field.shape)
            stem, values = name.removesuffix("values") + "items_", field.load()
            levels = range(sum(key.startswith(f"{stem}level") for key in fields))
            tiers = [
                fields[f"{stem}level{i}"].load()[fields[f"{stem}label{i}"].load()] for i in levels
            ]
            columns = [list(map(str, column)) for column in zip(*tiers, strict=True)]
        if values.ndim != 2 or len(columns) != values.shape[1] or values.dtype.kind != "f":
            raise KeyError
    except InputError:
        raise
    except (LookupError, ValueError, TypeError):
        raise InputError(
            "It is a pandas table, but not DeepLabCut's. Save it as .parquet or .csv."
        ) from None

    def write(file: BinaryIO, batches: Iterable[Edits], _: int) -> None:
        new = field.load()
        for edits in batches:
            (new["values_block_0"] if pickled else new)[edits.rows, edits.columns] = edits.values
        save(file, {field.path: new})

    # The first level is the scorer, which all columns share.
    labels: list[Label] = [("_".join(column[1:]),) for column in columns]
    return Table(
        labels,
        values.astype(float),
        np.zeros(values.shape, bool),
        lambda column: list(map(str, values[:, column])),
        lambda row: f"row {row + 1}",
        write,
        "DeepLabCut HDF5",
        adds_rows=False,
    )


def _columns_in(pickled: bytes) -> list[list[str]]:
    """List the strings in the pickle that names pandas' columns. Nothing in it is run."""
    columns: list[list[str]] = [[]]
    memo: dict[Any, str | None] = {}
    last = None
    for opcode, argument, _ in pickletools.genops(pickled):
        if "PUT" in opcode.name or opcode.name == "MEMOIZE":
            memo[len(memo) if argument is None else argument] = last
            continue
        is_text = "UNICODE" in opcode.name or "STRING" in opcode.name
        last = memo[argument] if "GET" in opcode.name else argument if is_text else None
        if last is not None:
            columns[-1].append(last)
            if last in _DEEPLABCUT_FIELDS and len(columns[-1]) > 2:
                columns.append([])
    return columns[:-1]
