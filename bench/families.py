"""Families with parameters: one small model for a whole box, beside the routes without one."""

import itertools
import time

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bench.harness import library, measure

GOAL = 1e-3
BAND = (50, 300)  # In Hz.
PLATES = 1000
_SAMPLED_PLATES = 20  # Reducing each one is timed on so many, and scaled up.


def _chip():
    return library().benchmarks.chip_package(50, 20)


def _plate():
    return library().benchmarks.stepped_plate(82)


def _terms(family):
    """A thermal family in SciPy's matrices: the conduction, then the film of each parameter."""

    def plain(term):
        return term.matrix.to_scipy() if hasattr(term.matrix, "to_scipy") else np.array(term.matrix)

    terms = {name: [plain(term) for term in own] for name, own in family.terms.items()}
    mass = terms["E"][0] if "E" in terms else np.eye(family.order)
    return {"K": [-A for A in terms["A"]], "E": mass, "B": terms["B"][0], "C": terms["C"][0]}


def our_package():
    jq = library()
    family = _chip()
    return lambda: _terms(jq.reduce(family, error=GOAL).rom)


def pymor_package(model, samples, moments):
    """Rational Krylov vectors at given films and shifts, their POD, and Galerkin's projection.

    Balanced truncation or a greedy search would take many more factorisations. These samples reach
    the goal with room to spare, where two shifts miss it with as many moments. Finding them is not
    timed, nor is any check. SuperLU runs in its symmetric mode, which is not pyMOR's default.
    """
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.reductors.basic import LTIPGReductor
    from scipy.sparse.linalg import splu

    set_log_levels({"pymor": "ERROR"})

    def shifted(films, shift):
        conduction, *faces = model["K"]
        return sum(
            (h * K for h, K in zip(films, faces, strict=True)), conduction + shift * model["E"]
        )

    def run():
        films = [ProjectionParameterFunctional("films", 3, k) for k in range(3)]
        A = LincombOperator([NumpyMatrixOperator(-K) for K in model["K"]], [1.0, *films])
        B, C, E = (NumpyMatrixOperator(model[name]) for name in "BCE")
        full = LTIModel(A, B, C, E=E)
        snapshots = []
        for own, shift in samples:
            D = sp.csc_array(shifted(own, shift))
            options = {"SymmetricMode": True}
            lu = splu(D, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options=options)
            X = lu.solve(model["C"].T)  # The loads are among the outputs.
            block = [X]
            # Derivatives by the shift and by each film cost solves alone.
            for slope in (model["E"], *model["K"][1:]):
                Y = X
                for _ in range(moments):
                    Y = lu.solve(slope @ Y)
                    block.append(Y)
            block = np.hstack(block)
            snapshots.append(block / np.sqrt((block * (D @ block)).sum(0)))
        energy = NumpyMatrixOperator(shifted((100, 100, 100), 0.1))
        vectors = np.hstack(snapshots)
        vectors /= np.sqrt((vectors * (energy.matrix @ vectors)).sum(0))
        V = pod(full.solution_space.from_numpy(vectors), product=energy, rtol=1e-5)[0]
        rom = LTIPGReductor(full, V, V).reduce()
        small = {name: getattr(rom, name).matrix for name in "BCE"}
        return small | {"K": [-K.matrix for K in rom.A.operators]}

    return run


def _response(model, films, frequencies):
    conduction, *faces = model["K"]
    K = sum((h * face for h, face in zip(films, faces, strict=True)), conduction)
    rates, X = scipy.linalg.eigh(K, model["E"])
    modal = 1 / (1j * frequencies[:, None] + rates)
    return np.einsum("pk,wk,km->wpm", model["C"] @ X, modal, X.T @ model["B"])


def _package_error(reference):
    """The worst relative H2 error at the corners and 50 random points, by the trapezoidal rule."""
    random = 1e4 ** np.random.default_rng(1).random((50, 3))
    points = [*itertools.product((1, 1e4), repeat=3), *random]
    frequencies = np.geomspace(1e-7, 1e9, 200)

    def norm(G):
        return np.sqrt(frequencies @ (abs(G) ** 2).sum((1, 2)))

    def error(model):
        pairs = ([_response(m, films, frequencies) for m in (reference, model)] for films in points)
        return float(max(norm(G - small) / norm(G) for G, small in pairs))

    return error


def package_reference():
    jq = library()
    family = _chip()
    return lambda: (_terms(family), _terms(jq.reduce(family, error=GOAL / 10).rom))


_PYMOR_SAMPLES = [((100, 100, 100), 0.1), ((100, 100, 100), 30), ((100, 100, 100), 3000)]
_PYMOR_MOMENTS = 3


def package():
    from bench.table import row

    model, reference = measure(package_reference, warm=False).answer
    mine = measure(our_package, warm=False)
    theirs = measure(pymor_package, model, _PYMOR_SAMPLES, _PYMOR_MOMENTS, warm=False)
    name = (
        f"family of a package, n = 50 000, three films, to {len(mine.answer['B'])} states; "
        f"the peer's has {len(theirs.answer['B'])}"
    )
    rivals = {"pyMOR, moments and POD": theirs}
    yield row(name, 3, mine, rivals, _package_error(reference), megabytes=4000)


def _designs(family, count):
    values = family.sample(PLATES, seed=1)
    return [{name: column[k] for name, column in values.items()} for k in range(count)]


def our_study():
    jq = library()
    family = _plate()
    band = jq.FrequencyBand.hz(*BAND)

    def run():
        rom = jq.reduce(family, interval=band, error=GOAL).rom
        return np.array([jq.h2_norm(rom(**design), band) for design in _designs(family, PLATES)])

    return run


def each_plate():
    """The norms of the sampled plates from a reduction of each, and the seconds for one plate."""
    jq = library()
    family = _plate()
    band = jq.FrequencyBand.hz(*BAND)

    def norm(design):
        return jq.h2_norm(jq.reduce(family(**design), interval=band, error=GOAL).rom, band)

    def run():
        designs = _designs(family, _SAMPLED_PLATES)
        norm(designs[0])  # What only the first call pays must not be scaled up.
        started = time.perf_counter()
        norms = np.array([norm(design) for design in designs])
        seconds = (time.perf_counter() - started) / len(designs)
        return norms, seconds, np.array([jq.h2_norm(family(**x), band) for x in designs[:5]])

    return run


def study():
    from bench.table import row

    mine = measure(our_study, warm=False)
    sampled = measure(each_plate, warm=False)
    norms, seconds, exact = sampled.answer
    theirs = sampled._replace(seconds=PLATES * seconds, answer=norms)

    def error(found):
        return float(abs(found[: len(exact)] / exact - 1).max())

    name = f"norms of {PLATES} plates, 20 418 coordinates, with building the family"
    rivals = {f"reduce each one, timed on {_SAMPLED_PLATES}": theirs}
    yield row(name, 20, mine, rivals, error, megabytes=4000)
