"""The systems of `tests.families`. Each must end accurate, warned about or refused."""

import collections
import multiprocessing
import os
import sys

from bench.harness import library, options, publish

SYSTEMS = 1050
SHARED = 315  # So many also go to another solver, which may take a minute where it does not suit.
OUTCOMES = ["accurate", "warned", "refused, rightly", "refused", "underestimated", "silently wrong"]


def outcomes(seed):
    """The default, and one other solver in turn."""
    library()
    from tests import families

    name, case = families.case_of(seed)
    found = []
    other = families.SOLVERS[1 + seed // len(families.FAMILIES) % 5]
    for solver in ("default", other)[: 1 + (seed < SHARED)]:
        word, details = families.outcome(case, solver)
        if word in OUTCOMES[4:] or (solver == "default" and word in ("warned", "refused")):
            print(seed, name, solver, word, details, file=sys.stderr, flush=True)
        found.append((solver, word))
    return found


if __name__ == "__main__":
    options(__doc__)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=4) as pool:
        counts = collections.Counter(
            pair for found in pool.imap(outcomes, range(SYSTEMS), 25) for pair in found
        )
    solvers = dict.fromkeys(solver for solver, _ in counts)
    publish("sweep", [{"solver": s} | {c: counts[s, c] for c in OUTCOMES} for s in solvers])
    raise SystemExit(any(word in OUTCOMES[4:] for _, word in counts))
