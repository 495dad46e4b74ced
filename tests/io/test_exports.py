"""Finite-element exports."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import FileFormatError, JaxqoError, OptionError
from tests.io.writers import EXPORTS, place, write_all

forms, seeds = st.sampled_from(list(EXPORTS)), st.integers(0, 10**6)


def structure(seed, size=9):
    """Entries of four digits, which every form holds exactly."""
    random = np.random.default_rng(seed)
    parts = np.tril(
        random.integers(-99, 99, (2, size, size)) * (random.random((2, size, size)) < 0.5), -1
    )
    return (parts + parts.mT + 1000 * np.eye(size)) * np.array([0.001, 100])[:, None, None]


@settings(max_examples=60)
@given(forms, seeds, st.integers(1, 4))
def test_every_form_gives_whole_matrices_from_any_of_its_files(form, seed, nodes):
    mass, stiffness = structure(seed, 3 * nodes)
    with tempfile.TemporaryDirectory() as folder:
        for path in (folder, *write_all(Path(folder), EXPORTS[form](mass, stiffness))):
            export = jq.io.read_export(path)
            np.testing.assert_allclose(export.mass.toarray(), mass, rtol=1e-14)
            np.testing.assert_allclose(export.stiffness.toarray(), stiffness, rtol=1e-14)
            assert export.coordinates.tolist() == [list(place(k)) for k in range(3 * nodes)]


@settings(max_examples=200)
@given(forms, seeds, st.integers(0, 1), st.floats(0.02, 0.999))
def test_a_truncated_export_is_refused_or_still_whole(form, seed, which, share):
    mass, stiffness = structure(seed)
    with tempfile.TemporaryDirectory() as folder:
        files = write_all(Path(folder), EXPORTS[form](mass, stiffness))
        cut = files[which % len(files)]
        cut.write_text(cut.read_text()[: int(share * cut.stat().st_size)])
        try:
            export = jq.io.read_export(folder)
        except JaxqoError:
            return
    # Cards and lines by node may end at any column, since the last nodes may have no mass.
    rows = (
        np.flatnonzero(export.mass.diagonal())[:-1]
        if "nastran" in form or "node" in form
        else np.arange(9)
    )
    np.testing.assert_allclose(
        export.mass.toarray()[np.ix_(rows, rows)], mass[np.ix_(rows, rows)], rtol=1e-14
    )
    np.testing.assert_allclose(export.stiffness.toarray(), stiffness, rtol=1e-14)


def test_mistakes_name_their_cause(tmp_path):
    write_all(tmp_path, EXPORTS["calculix"](*structure(0)))
    export = jq.io.read_export(tmp_path)
    assert export.index(20, "z") == export.index(20, 3) == export.unit(20, "UZ").argmax() == 5
    with pytest.raises(OptionError, match="no node 7"):
        export.index(7, "x")
    with pytest.raises(OptionError, match="no free direction rx"):
        export.index(10, "rx")
    (tmp_path / "part.mas").write_text(EXPORTS["calculix"](*structure(0, 6))["part.mas"])
    with pytest.raises(FileFormatError, match="sizes differ"):
        jq.io.read_export(tmp_path)
    (tmp_path / "part.mas").unlink()
    with pytest.raises(FileFormatError, match="No mass matrix"):
        jq.io.read_export(tmp_path)


def test_the_size_limit_holds(tmp_path):
    write_all(tmp_path, {"a.sti": "9999999999 9999999999 1.0\n", "a.mas": "1 1 1.0\n"})
    with pytest.raises(FileFormatError, match="beyond the limit"):
        jq.io.read_export(tmp_path)


@pytest.mark.parametrize("size", [1, 3, 7, 8])
def test_a_stiffness_that_ends_on_a_whole_row_is_refused(tmp_path, size):
    mass, stiffness = structure(0)
    write_all(tmp_path, EXPORTS["abaqus by node"](mass, stiffness[:size, :size]))
    with pytest.raises(FileFormatError, match="truncated"):
        jq.io.read_export(tmp_path)
