"""Pack an FMU: its description, its C source, and a binary for this machine."""

import importlib.resources
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path

from jaxqo._support.extras import optional_import
from jaxqo.errors import warn
from jaxqo.io.simulators.fmu_description import SOURCE, model_description
from jaxqo.io.simulators.fmu_terms import Terms, family_terms, model_terms
from jaxqo.io.simulators.identifiers import identifier
from jaxqo.models.base import System
from jaxqo.parametric import ParametricSystem

_HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
_COMPILERS = ("cc", "gcc", "clang", "cl")
_PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib"), "linux": ("linux", "so")}
_COMPILE_SECONDS = 600
_SHOWN_CHARACTERS = 300  # Of the compiler's complaint.


def write_fmu(path: Path, model: System | ParametricSystem, stem: str) -> None:
    """Write an FMU for FMI 2.0 whose model is named `stem`."""
    terms = family_terms(model) if isinstance(model, ParametricSystem) else model_terms(model)
    headers = Path(optional_import("fmpy", "fmu").__file__).with_name("c-code")
    name = identifier(stem, "model")
    data = _data(terms)
    # The same model always gets the same GUID, and another gets another.
    fingerprint = data + model_description(terms, stem, name, "").decode()
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, fingerprint)}}}"
    sources = {header: (headers / header).read_bytes() for header in _HEADERS}
    sources["model.h"] = f'#define MODEL_GUID "{guid}"\n{data}'.encode("ascii")
    sources[SOURCE] = importlib.resources.files(__package__).joinpath("fmu_runtime.c").read_bytes()

    files = {"modelDescription.xml": model_description(terms, stem, name, guid)}
    files |= {f"sources/{file}": content for file, content in sources.items()}
    files |= _binary(sources, name)
    with zipfile.ZipFile(path, "w") as archive:
        for file, content in files.items():
            entry = zipfile.ZipInfo(file)  # With a fixed date, so that the file can be reproduced.
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def _data(terms: Terms) -> str:
    """`model.h`: sizes and numbers, and none of the user's text."""
    system = terms.member
    sizes = {
        "STATES": terms.states,
        "INPUTS": system.inputs,
        "OUTPUTS": system.outputs,
        "PARAMETERS": len(terms.parameters),
        "QUADRATIC": len(terms.quadratic),
        "TERMS": len(terms.blocks),
        "SAMPLE_TIME": repr(system.dt or 0.0),
    }
    lines = [f"#define {name} {value}" for name, value in sizes.items()]
    lines.append(_array("int", "quadratic_outputs", terms.quadratic))
    lines.append(_array("double", "lowest", (p.low for p in terms.parameters)))
    lines.append(_array("double", "highest", (p.high for p in terms.parameters)))
    lines.append(_array("double", "centre", (float(p.at(0.5)) for p in terms.parameters)))
    table = []
    for k, block in enumerate(terms.blocks):
        lines.append(_array("double", f"values{k}", block.matrix.ravel().tolist()))
        lines.append(_array("double", f"exponents{k}", map(float, block.exponents)))
        place = ", ".join(map(str, (block.row, block.column, *block.matrix.shape)))
        table.append(f"    {{{block.target}, {place}, values{k}, exponents{k}}},")
    lines += ["static const Term terms[] = {", *table, "    {MASS, 0, 0, 0, 0, NULL, NULL}", "};"]
    return "\n".join([*lines, ""])


def _array(kind: str, name: str, values: Iterable[float]) -> str:
    """C has no empty arrays, so one of them gets a zero."""
    body = textwrap.fill(", ".join(map(repr, values)) or "0", 100, break_on_hyphens=False)
    return f"static const {kind} {name}[] = {{\n{body}\n}};"


def _compiler() -> list[str] | None:
    """The command in `CC`, or else the first usual compiler on the path."""
    named = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    for command in [named] if named else [[name] for name in _COMPILERS]:
        if program := shutil.which(command[0]):
            return [os.path.abspath(program), *command[1:]]
    return None


def _binary(sources: dict[str, bytes], name: str) -> dict[str, bytes]:
    """The shared library by its place in the FMU. If none can be built, a warning says why."""
    compiler = _compiler()
    system, suffix = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    library = f"model.{suffix}"
    reason = "No C compiler was found"
    if compiler is not None:
        flags = ["-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", library, SOURCE, "-lm"]
        if Path(compiler[0]).stem.lower() == "cl":
            flags = ["/nologo", "/O2", "/LD", SOURCE, f"/Fe{library}"]
        with tempfile.TemporaryDirectory() as folder:
            for file, content in sources.items():
                Path(folder, file).write_bytes(content)
            complaint = _run([*compiler, *flags], Path(folder))
            if complaint is None and Path(folder, library).is_file():
                place = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{name}.{suffix}"
                return {place: Path(folder, library).read_bytes()}
        reason = f"The C compiler {compiler[0]} failed ({complaint or 'no library'})"
    warn(
        f"{reason}, so the FMU holds its C source and no binary. Install a compiler or name one in "
        "CC, and save again; or let the simulator compile it, as `fmpy compile` does."
    )
    return {}


def _run(command: list[str], folder: Path) -> str | None:
    """`None` if the command succeeds, and otherwise what went wrong."""
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    if not done.returncode:
        return None
    words = (done.stderr or done.stdout).decode(errors="replace").split()
    return " ".join(words)[:_SHOWN_CHARACTERS] or f"status {done.returncode}"
