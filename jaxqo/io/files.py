"""`load` and `save`."""

import dataclasses
import enum
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias

import jax

from jaxqo._support.checks import require_flag
from jaxqo.errors import OptionError
from jaxqo.io.atomic import replacing
from jaxqo.io.families import family_variables
from jaxqo.io.loading.contents import read_contents
from jaxqo.io.loading.lookup import Lookup
from jaxqo.io.loading.roles import build_system
from jaxqo.io.loading.saved import with_saved_names
from jaxqo.io.record import Record, parse_record
from jaxqo.io.simulators.selection import hand_on, require_format_of_options
from jaxqo.io.tables.dialects import Dialect
from jaxqo.io.variables import Found, Variables
from jaxqo.io.writers.contents import to_variables
from jaxqo.io.writers.selection import FOR_SIMULATORS, WRITERS, output_format
from jaxqo.models.base import System, require_system
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.parametric import ParametricSystem
from jaxqo.reduction.results import Reduction

PathLike: TypeAlias = str | os.PathLike[str]
Model: TypeAlias = LQOSystem | SecondOrderSystem
VariableName: TypeAlias = str | Sequence[str | None] | None
"""The variable that holds a matrix, or `None` for none. `M` may have one for each output."""


class Default(enum.Enum):
    """The default of an argument for which `None` has a meaning of its own."""

    FROM_FILE = "from the file"

    def __repr__(self) -> str:
        return f"<{self.value}>"


class HoldsModel(Protocol):
    """A result with a reduced model, such as that of `reduce` or `refine`."""

    @property
    def rom(self) -> System: ...


class HoldsReduction(Protocol):
    """A result with a whole `Reduction`, such as that of `tune`."""

    @property
    def reduction(self) -> Reduction: ...


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """A system, and all that its file said.

    Attributes:
        system: The model.
        format: The kind of file, in words.
        sources: The files that were read.
        variables: All that they hold, by name. A large one is read when it is asked for.
        roles: The variable that was taken for each matrix.
        record: For a file that jaxqo saved, its format version and how the model was made.
        readings: For a table, what was taken for granted, such as a header row.
    """

    system: Model
    format: str
    sources: list[Path]
    variables: Variables = dataclasses.field(repr=False)
    roles: dict[str, str]
    record: Record | None = dataclasses.field(repr=False)
    readings: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)


def load(
    path: PathLike,
    *,
    dt: float | str | Default | None = Default.FROM_FILE,
    mirror: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    triplets: bool | None = None,
    **names: VariableName,
) -> Model:
    """Read an `LQOSystem` from a file, or from a folder, archive or stem of files for its matrices.

    A `SecondOrderSystem` or a `ParametricSystem` that `save` wrote comes back as one. `decimal`,
    `header`, `index` and `triplets` matter only where a table of numbers has two interpretations.

    Args:
        path: The file, folder or stem.
        dt: The sample time, or the variable that holds it. `None` makes the model continuous. By
            default it is the file's `Ts` or `dt`, if there is one.
        mirror: Whether a matrix that holds one triangle stands for a symmetric one. By default it
            is taken as it is, with a warning.
        decimal: The decimal mark of tables.
        header: Whether a table's first row numbers its columns.
        index: Whether a table's first column numbers its rows.
        triplets: Whether a table's lines are row, column and value.
        **names: The variable for each of `A`, `B`, `C`, `D`, `E` and `M` that is called otherwise:
            `C="Clin"`, `M=["Q1", None]`, or `M=None` to leave one out. Naming `mass`, `damping`
            or `stiffness` reads a second-order model, which may also have `velocity` and
            `acceleration`.

    Raises:
        FileFormatError: If the file is damaged, incomplete or ambiguous.
    """
    file = read(
        path,
        dt=dt,
        mirror=mirror,
        decimal=decimal,
        header=header,
        index=index,
        triplets=triplets,
        **names,
    )
    return file.system


def read(
    path: PathLike,
    *,
    dt: float | str | Default | None = Default.FROM_FILE,
    mirror: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    triplets: bool | None = None,
    **names: VariableName,
) -> ModelFile:
    """Like `load`, with the same arguments, but also tell what was found and how it was read."""
    options = _table_options(decimal, {"header": header, "index": index, "triplets": triplets})
    require_flag("mirror", mirror)
    given: dict[str, object] = dict(names)
    if dt is not Default.FROM_FILE:
        given["dt"] = dt
    wanted = [name for name in jax.tree.leaves(list(given.values())) if isinstance(name, str)]

    kind, sources, variables = read_contents(Path(path).expanduser(), options, wanted)
    record = None
    if "jaxqo" in variables:
        record = parse_record(variables.pop("jaxqo"))
    lookup = Lookup(variables, given, options, record, mirror)
    system = build_system(lookup)
    if record is not None and not isinstance(system, ParametricSystem):
        system = with_saved_names(system, record, names)
    return ModelFile(system, kind, sources, variables, lookup.taken, record, lookup.assumptions)


def read_variables(path: PathLike) -> Found:
    """All that a file holds, by name, whether or not it is a model."""
    _, _, variables = read_contents(Path(path).expanduser(), {}, [])
    return dict(variables)


def save(
    path: PathLike,
    system: System | ParametricSystem | HoldsModel | HoldsReduction,
    *,
    format: Literal["mat", "mat73", "npz", "mtx", "csv", "fmu", "spice", "dmig"] | None = None,
    ports: Literal["signal", "physical"] = "signal",
    first_scalar_point: int | None = None,
) -> None:
    """Write a system, whole or not at all. Of a `Reduction`, how it was made is kept too.

    Args:
        path: A name that ends in `.mat` or `.npz`, or else a folder. For other programs, which
            `load` does not read back: `.fmu`, `.cir` (SPICE) or `.pch` (Nastran's DMIG).
        system: A model, a family, or the result of `reduce`, `tune` or `refine`.
        format: `"mat"`, `"mat73"` (HDF5, for matrices over 2 GB), `"npz"`, or for a folder `"mtx"`
            or `"csv"`; or `"fmu"`, `"spice"` or `"dmig"`. By default the name decides.
        ports: For SPICE. With `"signal"`, the pins are the inputs and then the outputs, as voltages
            to ground. With `"physical"`, input `k` is the current into pin `k`, and output `k` is
            that pin's voltage; further outputs follow as signals.
        first_scalar_point: For DMIG, the number of the first coordinate that has no node. By
            default it is above 90 000 000, and depends on the file's name.
    """
    path = Path(path).expanduser()
    result = getattr(system, "reduction", system)
    reduction = result if isinstance(result, Reduction) else None
    model: Any = getattr(result, "rom", result)
    chosen = output_format(path, format)
    require_format_of_options(chosen, ports, first_scalar_point)
    if chosen in FOR_SIMULATORS:
        hand_on(path, model, chosen, ports, first_scalar_point)
        return
    is_family = isinstance(model, ParametricSystem)
    if not is_family:
        require_system("system", model)
    writer = WRITERS[chosen]
    with replacing(path) as draft:
        writer(draft, (family_variables if is_family else to_variables)(model, reduction))


def _table_options(decimal: str | None, flags: Mapping[str, bool | None]) -> Dialect:
    """What the user said about tables, checked."""
    options: Dialect = {}
    for key, value in {"decimal": decimal, **flags}.items():
        if value is None:
            continue
        allowed = (".", ",") if key == "decimal" else (True, False)
        if value not in allowed:
            raise OptionError(
                'decimal must be "." or ",", and header, index and triplets True or False; '
                f"{key} is {value!r}."
            )
        options[key] = value
    return options
