"""Coverage-guided fuzzing of the file readers: `python -m bench.fuzz CORPUS -max_total_time=3600`.

Each input is one file, among sound companions. Anything but a model or a named error is a finding.
The writers for other programs take the input as names, which must not change the file's structure.
"""

import functools
import io
import os
import re
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import atheris
import jax
import numpy as np
import scipy.io
from pyyeti.nastran import op4

with atheris.instrument_imports(include=["jaxqo.io"]):
    import jaxqo as jq
    from jaxqo.errors import JaxqoError
    from jaxqo.io import load, read_export, read_spectrum

from jaxqo._support.arrays import on_host
from tests.io import writers

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
os.environ["CC"] = "no-compiler"  # Users' text never reaches the C, and compiling is slow.
SCRATCH = Path(tempfile.mkdtemp())
A = np.array([[-2.5, 1.25, 0], [0.5, -12.5, 2], [0, 0.75, -3.125]])
MASS, STIFFNESS = np.diag([1.0, 2, 3]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
TABLES = {
    "A.csv": "-2.5,1.25,0\n0.5,-12.5,2\n0,0.75,-3.125\n",
    "B.csv": "1.5\n0\n2\n",
    "C.csv": "1,0.5,0\n",
}
SPELLINGS = {
    "A.csv": [
        ",0,1,2\n0,-1.5,0.0,1.0\n1,2.0,-3.0,0.0\n2,0.0,0.0,-1.0\n",
        '"-2,5";1;0\n1.250;2;3\n0;0;1D3\n',
        "1 1 -1\n2 2 -2\n3 3 -3\n1 2 0.5\n",
    ],
    "B.csv": [
        "node value\n1 1.5\n2 0\n3 2\n",
        '"1,5","2,5"\n"0,5",1\n2,3\n',
        "%%MatrixMarket matrix coordinate real general\n3 1 1\n1 1 2.5\n",
    ],
    "C.csv": ["0,1,2\n1.0,0.5,0.0\n", "%%MatrixMarket matrix array real general\n1 3\n1\n2\n3\n"],
}
SPECTRA = [
    "Frequency (Hz),PSD (g^2/Hz)\n20,0.01\n80,0.04\n350,0.04\n2000,0.007\n",
    "Test 3\nHz;X [(m/s²)²/Hz];Z [g²/Hz]\n20;0,01;1\n80;;2\n2.000;7,0E-03;1\n",
    "Hz\tg2/Hz\n20\t0.026\n20-50\t+6 dB/oct\n50 to 800\t0.16\n800-2000\t-6 dB/oct\nOverall\t14.1\n",
    "From (Hz),To (Hz),N^2/Hz,dB/oct\n20,80,,3\n80,350,0.04,\n350,1400,2,\n",
    "| Hz | 20 | 80 | 2 000 |\n|---|---|---|---|\n| ug/sqrt(Hz) | 1 | 2 | 3 |\n",
]
LOADS = {
    "abaqus by node": ("job_LOAD2.mtx", "*CLOAD, REAL\n10,1, 1.5\n*CLOAD, IMAGINARY\n10,2, 0.\n"),
    "abaqus coordinate": ("job_DMPS1.mtx", writers.triplets(STIFFNESS / 50)),
    "ansys market": ("rhs.mmf", "%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n"),
}


def handed_on(file):
    """Write a model whose names, units and label are this file's text, and read each result."""
    name, _, rest = file.read_bytes().decode("utf-8", "surrogateescape").partition("|")
    texts = {"input_names": name, "output_names": [rest], "output_units": name, "labels": [rest]}
    system = jq.SecondOrderSystem(MASS, jq.Rayleigh(1), STIFFNESS, A[0], A[1], **texts)
    for suffix in ("fmu", "cir", "pch", "npz"):
        jq.save(SCRATCH / f"written/part.{suffix}", system)
    with zipfile.ZipFile(SCRATCH / "written/part.fmu") as archive:
        variables = ElementTree.fromstring(archive.read("modelDescription.xml")).iter(
            "ScalarVariable"
        )
    assert len({variable.get("name") for variable in variables}) == 14
    lines = (SCRATCH / "written/part.cir").read_text("ascii").splitlines()
    assert all(line.startswith("* ") or re.fullmatch(r"[\w .+-]+", line) for line in lines)
    assert sum(line.startswith(".") for line in lines) == 2
    try:
        assert np.array_equal(read_export(SCRATCH / "written/part.pch").mass.toarray(), MASS)
        assert load(SCRATCH / "written/part.npz").labels == system.labels
    except JaxqoError as error:
        raise AssertionError("Our own file was refused.") from error


def output4_targets():
    """An OUTPUT4 file, as binary and as text, and the punch file with its EXTRN card."""
    for name in ("part.op4", "part.pch"):
        (folder := SCRATCH / f"output4 {name}").mkdir()
        (folder / "part.pch").write_text("EXTRN,5,13,8,0\n")
        seeds = [b"EXTRN          5      13\n               8       0\n", b"EXTRN,5,3,THRU,,7,3\n"]
        for binary, layout in (
            (True, "dense"),
            (True, "bigmat"),
            (False, "dense"),
            (False, "nonbigmat"),
        ):
            matrices = {"kxx": STIFFNESS, "mxx": MASS, "px": A[:, :1]}
            op4.write(str(folder / "part.op4"), matrices, binary=binary, sparse=layout)
            seeds.append((folder / "part.op4").read_bytes())
        yield folder / name, read_export, folder, seeds[2:] if name == "part.op4" else seeds[:2]


def targets():
    """A file to replace, the reader of its folder, and first inputs."""
    for name in TABLES:
        (folder := SCRATCH / name).mkdir()
        for other, text in TABLES.items():
            (folder / other).write_text(text)
        yield (
            folder / name,
            load,
            folder,
            [text.encode() for text in (TABLES[name], *SPELLINGS[name], writers.boeing(A, "RUA"))],
        )
    model = {"A": A, "B": A[:, :1], "C": A[:1]}
    yield (
        SCRATCH / "model.txt",
        load,
        SCRATCH / "model.txt",
        [writers.octave(model | {"M": scipy.sparse.csr_array(MASS), "s": {"Ts": 0.1}}).encode()],
    )
    scipy.io.savemat(
        packed := io.BytesIO(), model | {"M": scipy.sparse.csc_array(MASS), "s": {"x": 1}}
    )
    yield SCRATCH / "model.mat", load, SCRATCH / "model.mat", [packed.getvalue()]
    jq.save(
        SCRATCH / "saved",
        jq.SecondOrderSystem(
            MASS,
            jq.Rayleigh(1),
            STIFFNESS,
            A,
            M=jq.SumOfSquares(A),
            output_names="y",
            labels=[(1, 3)],
        ),
    )
    yield (
        SCRATCH / "saved/jaxqo.json",
        load,
        SCRATCH / "saved",
        [(SCRATCH / "saved/jaxqo.json").read_bytes()],
    )
    for form, write in writers.EXPORTS.items():
        for index in range(len(write(MASS, STIFFNESS))):
            (folder := SCRATCH / f"{form} {index}").mkdir()
            files = writers.write_all(folder, write(MASS, STIFFNESS))
            yield files[index], read_export, folder, [files[index].read_bytes()]
    yield from output4_targets()
    (SCRATCH / "written").mkdir()
    yield SCRATCH / "names", handed_on, SCRATCH / "names", [b"x1|tip", b'"/>\n.end|\nDMIG\nENDDATA']
    for form, (name, text) in LOADS.items():
        (folder := SCRATCH / name).mkdir()
        writers.write_all(folder, writers.EXPORTS[form](MASS, STIFFNESS))
        yield folder / name, read_export, folder, [text.encode()]
    table = SCRATCH / "psd.csv"
    yield table, functools.partial(read_spectrum, length="mm"), table, [X.encode() for X in SPECTRA]


TARGETS = list(targets())


def run(data):
    file, reader, path, _ = TARGETS[data[0] % len(TARGETS) if data else 0]
    file.write_bytes(data[1:])
    try:
        with on_host():  # Nothing is compiled for each new shape.
            reader(path)
    except JaxqoError:
        pass


if __name__ == "__main__":
    (corpus := Path(sys.argv[1])).mkdir(exist_ok=True)
    for index, (*_, seeds) in enumerate(TARGETS):
        for number, seed in enumerate(seeds):
            (corpus / f"seed-{index}-{number}").write_bytes(bytes([index]) + seed)
    atheris.Setup([*sys.argv, "-timeout=20", "-rss_limit_mb=4000", "-max_len=1500"], run)
    atheris.Fuzz()
