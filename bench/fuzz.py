"""Coverage-guided fuzzing of the file readers: `python -m bench.fuzz CORPUS -max_total_time=3600`.

Each input is one file, among sound companions. Anything but a model or a named error is a finding.
"""

import io
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import jax
import numpy as np
import scipy.io

with atheris.instrument_imports(include=["jaxqo.io"]):
    import jaxqo as jq
    from jaxqo.errors import JaxqoError
    from jaxqo.io import load, read_export

from jaxqo._support.arrays import on_host
from tests.io import writers

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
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
        jq.SecondOrderSystem(MASS, jq.Rayleigh(1), STIFFNESS, A, M=jq.SumOfSquares(A)),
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
