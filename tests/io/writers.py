"""Small matrices as finite-element programs and Octave write them. Equations are nodes of three."""

import io

import numpy as np
import scipy.io
import scipy.sparse as sp


def place(equation):
    return 10 * (equation // 3 + 1), equation % 3 + 1


def entries(X):
    X = sp.coo_array(X)
    return zip(X.row.tolist(), X.col.tolist(), X.data.tolist(), strict=True)


def triplets(X):
    return "".join(f"{i + 1} {j + 1} {value: .15e}\n" for i, j, value in entries(X))


def by_node(X):
    return "".join(
        "{},{}, {},{}, {: .15e}\n".format(*place(i), *place(j), value)
        for i, j, value in entries(np.tril(X))
    )


def market(X):
    scipy.io.mmwrite(text := io.BytesIO(), sp.coo_array(X), symmetry="symmetric", precision=17)
    return text.getvalue().decode()


def boeing(X, kind="RSA"):
    X = sp.csc_array(np.tril(X) if kind == "RSA" else X)
    n, count = X.shape[0], X.nnz
    lines = [
        "A matrix".ljust(80),
        "".join(f"{k:14d}" for k in (2 * n + 1 + 2 * count, n + 1, count, count, n)),
    ]
    lines += [kind.ljust(14) + "".join(f"{k:14d}" for k in (n, n, count, 0))]
    lines += ["(I14)           (I14)           (d25.15)            (d25.15)", f"F{1:27d}{n:14d}"]
    lines += [f"{k + 1:14d}" for k in (*X.indptr, *X.indices)]
    return (
        "\n".join(lines + [f"{x:25.15E}".replace("E", "D") for x in (*X.data, *np.zeros(n))]) + "\n"
    )


def mapping(size):
    rows = (f"{k + 1:14d}{place(k)[0]:14d}    U{'XYZ'[k % 3]}\n" for k in range(size))
    return "    Matrix Eqn          Node    DOF\n" + "".join(rows)


def dmig(name, X, field):
    lines = [f"DMIG    {name:8}       0       6       2       0"]
    for j in range(len(X)):
        column = [(*place(i), X[i, j]) for i in range(j + 1) if X[i, j]]
        node, direction = place(j)
        if field == "large" and column:
            lines += [f"DMIG*   {name:16}{node:16d}{direction:16d}"]
            lines += [
                f"*       {g:16d}{c:16d}" + f"{x:16.9E}".replace("E", "D") for g, c, x in column
            ]
        elif column:
            cells = [name, node, direction, ""]
            for g, c, x in column:
                cells += [
                    g,
                    c,
                    f"{x:.3e}".replace("e+0", "+").replace("e-0", "-")
                    if field == "small"
                    else repr(float(x)),
                    "",
                ]
            for k in range(0, len(cells), 8):
                row = ["+" * (field == "small") if k else "DMIG", *map(str, cells[k : k + 8])]
                lines.append(
                    "".join(cell.ljust(8) for cell in row) if field == "small" else ",".join(row)
                )
    return "\n".join(lines) + "\n"


def deck(size):
    nodes = ", ".join(str(place(k)[0]) for k in range(0, size, 3))
    return f"*Heading\n** A comment\n*Element, type=C3D8\n1, {nodes}\n*End Step\n"


EXPORTS = {
    "abaqus coordinate": lambda M, K: {
        "job_MASS1.mtx": triplets(M),
        "job_STIF1.mtx": triplets(K),
        "job.inp": deck(len(M)),
    },
    "abaqus by node": lambda M, K: {"job_MASS2.mtx": by_node(M), "job_STIF2.mtx": by_node(K)},
    "ansys boeing": lambda M, K: {
        "MMatrix.matrix": boeing(M),
        "KMatrix.matrix": boeing(K),
        "KMatrix.mapping": mapping(len(M)),
    },
    "ansys market": lambda M, K: {
        "mass.mmf": market(M),
        "stiff.mmf": market(K),
        "file.mapping": mapping(len(M)),
    },
    "calculix": lambda M, K: {
        "part.mas": triplets(np.triu(M)),
        "part.sti": triplets(np.triu(K)),
        "part.dof": "".join("{}.{}\n".format(*place(k)) for k in range(len(M))),
    },
    **{
        f"nastran {field}": lambda M, K, field=field: {
            "run.pch": "$ A comment\n" + dmig("KAAX", K, field) + dmig("MAAX", M, field)
        }
        for field in ("small", "large", "free")
    },
}


def write_all(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    return [folder / name for name in files]


def octave(variables):
    def block(name, X):
        head = f"# name: {name}\n# type: "
        if isinstance(X, dict):
            return (
                head
                + f"scalar struct\n# ndims: 2\n 1 1\n# length: {len(X)}\n"
                + "".join(block(*item) for item in X.items())
            )
        if not np.shape(X):
            return head + f"scalar\n{X}\n\n"
        sizes = f"# rows: {X.shape[0]}\n# columns: {X.shape[1]}\n"
        if sp.issparse(X):
            return head + f"sparse matrix\n# nnz: {X.nnz}\n" + sizes + triplets(X) + "\n"
        return (
            head
            + "matrix\n"
            + sizes
            + "".join(" " + " ".join(map(repr, row)) + "\n" for row in X.tolist())
            + "\n"
        )

    return "# Created by Octave 9.2.0\n" + "".join(block(*item) for item in variables.items())
