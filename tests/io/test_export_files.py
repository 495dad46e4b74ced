"""Which files and matrices of an export are read, and what is said about the others."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import FileFormatError, JaxqoWarning
from jaxqo.io.exports.reader import is_export
from tests.io.writers import boeing, by_node, dmig, entries, mapping, market, triplets, write_all

K = np.array([[2.0, -1, 0], [-1, 3, -1], [0, -1, 4]])
M = np.eye(3)
BEARING = np.array([[5.0, 4, 0], [0, 5, 0], [0, 0, 1]])
CARDS = dmig("KAAX", K, "free") + dmig("MAAX", M, "free")
DOF = "10.1\n10.2\n10.3\n"


def read(folder, files, name=""):
    write_all(folder, files)
    return jq.io.read_export(folder / name)


def assert_equal(matrix, expected):
    np.testing.assert_allclose(matrix.toarray(), expected, rtol=1e-12)


def general(X):
    scipy.io.mmwrite(text := io.BytesIO(), sp.coo_array(X), symmetry="general")
    return text.getvalue().decode()


def every_card(name, X, form):
    cards = [f"DMIG,{name},10,{j + 1},,10,{i + 1},{value}\n" for i, j, value in entries(X)]
    return f"DMIG,{name},0,{form},2,0\n" + "".join(cards)


def every_line(X):
    return "".join(f"10,{i + 1}, 10,{j + 1}, {value}\n" for i, j, value in entries(X))


@pytest.mark.parametrize(
    ("write", "old", "new"),
    [
        (market, "KMatrix.mtx MMatrix.mtx", "KMatrixNew.mtx MMatrixNew.mtx"),
        (market, "stiff.mtx M.mtx", "K.mtx M.mtx"),
        (market, "K.mtx mass.mtx", "stiffness.mtx mass.mtx"),
        (by_node, "job_STIF1.mtx job_MASS1.mtx", "job_STIF2.mtx job_MASS1.mtx"),
        (by_node, "job_STIF1.mtx job_MASS1.mtx", "job2_STIF1.mtx job2_MASS1.mtx"),
        (triplets, "job.sti job.mas", "job2.sti job2.mas"),
        (boeing, "K.hb M.hb", "K_new.hb M_new.hb"),
    ],
)
def test_the_named_file_is_the_one_that_is_read(tmp_path, write, old, new):
    files = dict(zip(old.split(), (write(K), write(M)), strict=True))
    files |= dict(zip(new.split(), (write(4 * K), write(M)), strict=True))
    assert_equal(read(tmp_path, files, new.split()[0]).stiffness, 4 * K)
    assert_equal(read(tmp_path, files, old.split()[0]).stiffness, K)


@pytest.mark.parametrize("name", ["Knew.mtx", "job2.inp", "job2.dof", "job2.sti", "run.pch"])
def test_no_other_model_stands_in_for_the_named_one(tmp_path, name):
    files = {"job.sti": triplets(K), "job.mas": triplets(M), "job.dof": DOF, name: triplets(K)}
    with pytest.raises(FileFormatError, match=name):
        read(tmp_path, files, name)


def test_labels_and_decks_lead_to_their_own_job(tmp_path):
    files = {"job.sti": triplets(K), "job.mas": triplets(M), "job.dof": DOF, "job.inp": ""}
    files |= {"job2.sti": triplets(4 * K), "job2.mas": triplets(M)}
    assert read(tmp_path, files, "job2.sti").coordinates is None
    assert_equal(read(tmp_path, files, "job.inp").stiffness, K)
    files |= {"job2.dof": DOF.replace("10", "7")}
    assert read(tmp_path, files, "job2.mas").index(7, "y") == 1


@pytest.mark.parametrize("job", ["a", "b", "c", "k", "m", "plate_b", "damper"])
def test_a_job_may_have_the_name_of_a_matrix(tmp_path, job):
    files = {"sti": triplets(K), "mas": triplets(M), "dof": DOF, "dat": "1 1 2.0\n", "12d": ""}
    paths = write_all(tmp_path, {f"{job}.{suffix}": text for suffix, text in files.items()})
    for path in (tmp_path, *paths):
        assert is_export(path)
        assert jq.io.read_export(path).damping is None


@pytest.mark.parametrize("name", ["", "job_STIF1.mtx", "job_DMPV2.mtx"])
def test_damping_from_another_step_is_read(tmp_path, name):
    files = {"job_STIF1.mtx": K, "job_MASS1.mtx": M, "job_DMPV2.mtx": K / 8}
    assert_equal(read(tmp_path, {k: by_node(X) for k, X in files.items()}, name).damping, K / 8)


@pytest.mark.parametrize(
    ("name", "words"), [("job_DMPS1.mtx", "structural"), ("damping.txt", "damping.txt is not read")]
)
def test_a_damping_file_that_is_left_out_is_named(tmp_path, name, words):
    files = {"job_STIF1.mtx": by_node(K), "job_MASS1.mtx": by_node(M), name: by_node(K / 8)}
    with pytest.warns(JaxqoWarning, match=words):
        assert read(tmp_path, files).damping is None


@pytest.mark.parametrize(
    "names", ["STIF MASS DAMP", "MYSTIF MYMASS MYDAMP", "KGG MGG BGG", "K M C", "KDMIG M2 KDAMP"]
)
def test_dmig_names(tmp_path, names):
    text = "".join(map(dmig, names.split(), (K, M, K / 8), ["large"] * 3))
    export = read(tmp_path, {"a.bdf": text + "ENDDATA\nDMIG,KGG,10,1,,10,1,100.\n"})
    for matrix, expected in ((export.stiffness, K), (export.mass, M), (export.damping, K / 8)):
        assert_equal(matrix, expected)


def test_case_control_selects_and_scales_dmig(tmp_path):
    text = "K2GG = 2.0*ONE, TWO\nM2GG=KEEP\nBEGIN BULK\n"
    text += dmig("ONE", K, "free") + every_card("TWO", BEARING, 1) + dmig("KEEP", M, "small")
    assert_equal(read(tmp_path, {"a.bdf": text}).stiffness, 2 * K + BEARING)


@pytest.mark.parametrize(
    ("name", "form", "words"),
    [("K4AAX", 6, "structural damping"), ("OILFILM", 6, "OILFILM"), ("BAAX", 2, "form 1 or 6")],
)
def test_a_dmig_that_is_left_out_is_named(tmp_path, name, form, words):
    with pytest.warns(JaxqoWarning, match=words):
        read(tmp_path, {"a.pch": CARDS + every_card(name, K, form)})


def test_dmig_damping_in_a_file_of_its_own(tmp_path):
    files = {"a.pch": CARDS, "b.pch": dmig("BAAX", K / 8, "free")}
    assert_equal(read(tmp_path, files).damping, K / 8)
    assert_equal(read(tmp_path, files, "b.pch").damping, K / 8)
    with pytest.warns(JaxqoWarning, match="b.pch is not read"):
        read(tmp_path, files, "a.pch")


def test_a_symmetric_dmig_takes_entries_on_either_side(tmp_path):
    mixed = np.array([[2.0, -1, 0], [-1, 3, 0], [0, -1, 4]])
    mass = dmig("MAAX", M, "free")
    assert_equal(read(tmp_path, {"a.pch": every_card("KAAX", mixed, 6) + mass}).stiffness, K)
    with pytest.raises(FileFormatError, match="declared symmetric"):
        read(tmp_path, {"a.pch": every_card("KAAX", K + BEARING, 6) + mass})


@pytest.mark.parametrize(
    "files",
    [
        {"a.pch": CARDS + every_card("BAAX", BEARING, 1)},
        {"K.mtx": general(K), "M.mtx": general(M), "C.mtx": general(BEARING)},
        {"K.mtx": market(K), "M.mtx": market(M), "C.mtx": general(BEARING)},
        {"K.hb": boeing(K), "M.hb": boeing(M), "C.hb": boeing(BEARING, "RUA")},
        {
            "a.inp": f"*MATRIX INPUT, NAME=K\n{by_node(K)}*Matrix Input, name=MASS\n{by_node(M)}"
            f"*MATRIX INPUT, NAME=OIL, TYPE=UNSYMMETRIC\n{every_line(BEARING)}"
            "*MATRIX ASSEMBLE, STIFFNESS=K, MASS=MASS,\n VISCOUS DAMPING=OIL\n"
        },
    ],
)
def test_a_matrix_that_is_declared_unsymmetric_is_not_mirrored(tmp_path, files):
    export = read(tmp_path, files, next(iter(files)))
    assert_equal(export.damping, BEARING)
    assert_equal(export.stiffness, K)


def test_a_doubtful_triangle_is_named(tmp_path):
    with pytest.warns(JaxqoWarning, match="K.mtx is declared unsymmetric.*mirrored"):
        export = read(tmp_path, {"K.mtx": general(np.triu(K)), "M.mtx": general(M)})
    assert_equal(export.stiffness, K)
    files = {"j_STIF1.mtx": K, "j_MASS1.mtx": M, "j_DMPV1.mtx": BEARING}
    with pytest.warns(JaxqoWarning, match="taken as unsymmetric"):
        export = read(tmp_path, {name: every_line(X) for name, X in files.items()}, "j_STIF1.mtx")
    assert_equal(export.damping, BEARING)


def user_element(nodes, directions, **matrices):
    text = f"*USER ELEMENT, NODES= {len(nodes)}, LINEAR\n** ELEMENT NODES\n"
    text += f"** {', '.join(map(str, nodes))}\n{directions}\n"
    for kind, X in matrices.items():
        text += f"*MATRIX,TYPE={kind}\n"
        for j, column in enumerate(X.T):
            stored = column[: j + 1] if np.array_equal(X, X.T) else column
            text += " ,".join(f"{value:.14E}" for value in stored) + " ,\n"
    return text


def test_a_substructure_with_a_modal_coordinate(tmp_path):
    text = user_element([7, 0], "1, 3\n2, 1", STIFFNESS=K + BEARING, MASS=K)
    export = read(tmp_path, {"part.mtx": text + "** SUBSTRUCTURE LOAD CASE VECTOR\n** 1, 1, 2.\n"})
    order = np.ix_([2, 0, 1], [2, 0, 1])
    assert_equal(export.stiffness, (K + BEARING)[order])
    assert_equal(export.mass, K[order])
    assert export.coordinates.tolist() == [[-1, 1], [7, 1], [7, 3]]
    assert export.internal.tolist() == [True, False, False]
    with pytest.raises(FileFormatError, match="truncated"):
        read(tmp_path, {"part.mtx": text[: text.rindex("\n", 0, -1) + 1]})
    with pytest.raises(FileFormatError, match="MASS=YES"):
        read(tmp_path, {"part.mtx": text.partition("*MATRIX,TYPE=MASS")[0]})


def test_element_matrices_are_assembled(tmp_path):
    bar = {"STIFFNESS": np.array([[1.0, -1], [-1, 1]]), "MASS": np.eye(2)}
    first, second = (
        f"** ELEMENT NUMBER {k}\n" + user_element([k, k + 1], "1", **bar) for k in (1, 2)
    )
    assert_equal(read(tmp_path, {"job.mtx": first + second}).mass, np.diag([1, 2, 1]))
    with pytest.raises(FileFormatError, match="more than once"):
        read(tmp_path, {"job.mtx": first + second + first})


@pytest.mark.parametrize(("kind", "last"), [("PIPE21", 6), ("B21", 6), ("SAX1", 6), ("T3D2", 3)])
def test_directions_of_abaqus_elements(tmp_path, kind, last):
    files = {"job_STIF1.mtx": triplets(np.eye(6)), "job_MASS1.mtx": triplets(np.eye(6))}
    export = read(tmp_path, files | {"job.inp": f"*Element, type={kind}\n1, 4, 5\n"})
    assert export.coordinates[:3].tolist() == [[4, 1], [4, 2], [4, last]]


def test_internal_unknowns_of_abaqus_and_ansys(tmp_path):
    lines = "-1,1, -1,1, 1.\n5,1, 5,1, 1.\n5,4, 5,4, 1.\n"
    export = read(tmp_path, {"j_STIF1.mtx": lines, "j_MASS1.mtx": lines}, "j_STIF1.mtx")
    assert export.internal.tolist() == [True, False, False]
    assert export.translations().tolist() == [False, True, False]
    files = {"K.hb": boeing(K), "M.hb": boeing(M), "K.mapping": mapping(3).replace("UZ", "LAGM")}
    assert read(tmp_path, files, "K.hb").internal.tolist() == [False, False, True]
    files = {"i_STIF1.mtx": triplets(K), "i_MASS1.mtx": triplets(M)}
    with pytest.warns(JaxqoWarning, match="C3D8I elements .* internal unknowns"):
        read(tmp_path, files | {"i.inp": "*Element, type=C3D8I\n1, 4, 5\n"}, "i.inp")


def test_a_last_node_with_only_a_mass(tmp_path):
    stiffness = np.pad(K, (0, 3))
    mass = np.diag([1.0, 1, 1, 2, 2, 2])
    text = dmig("KAAX", stiffness, "large") + dmig("MAAX", mass, "large")
    assert_equal(read(tmp_path, {"a.pch": text}, "a.pch").stiffness, stiffness)
    for job, write in (("nodes", by_node), ("equations", triplets)):
        files = {f"{job}_STIF1.mtx": write(stiffness), f"{job}_MASS1.mtx": write(mass)}
        with pytest.warns(JaxqoWarning, match="move freely"):
            assert_equal(read(tmp_path, files, f"{job}_STIF1.mtx").stiffness, stiffness)
        files[f"{job}_DMPV1.mtx"] = write(np.kron([[1, -1], [-1, 1]], M))
        assert_equal(read(tmp_path, files, f"{job}_STIF1.mtx").mass, mass)


def test_an_empty_file_is_named(tmp_path):
    with pytest.raises(FileFormatError, match=r"a\.pch is empty"):
        read(tmp_path, {"a.pch": ""}, "a.pch")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.pch", CARDS),
        ("a.bdf", dmig("KAAX", K, "large")),
        ("a.inp", "*Heading\n** A block\n*Node\n1, 0., 0., 0.\n*Element, type=MASS\n1, 1\n"),
    ],
)
def test_load_names_the_reader_of_an_export(tmp_path, name, text):
    write_all(tmp_path, {name: text})
    with pytest.raises(FileFormatError, match=r"program's cards.*jaxqo\.io\.read_export"):
        jq.load(tmp_path / name)


def test_a_damaged_model_is_not_taken_for_an_export(tmp_path):
    write_all(tmp_path, {"A.csv": "-1,0\n0,two\n", "B.csv": "1\n1\n", "C.csv": "1,1\n"})
    with pytest.raises(FileFormatError, match="'two'") as caught:
        jq.load(tmp_path)
    assert "export" not in str(caught.value)
