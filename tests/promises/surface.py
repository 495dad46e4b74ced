"""What a program can rely on, as plain data. `python -m tests.promises.surface` prints it."""

import dataclasses
import importlib
import inspect
import json

PUBLIC = ["jaxqo", "jaxqo.io", "jaxqo.optimize", "jaxqo.benchmarks"]
WHOLE = ["jaxqo.errors", "jaxqo.plot", "jaxqo.sharding"]
SHOWN_IN_THE_MANUAL = [
    "jaxqo.intervals:Unlimited",
    "jaxqo.intervals:Interval",
    "jaxqo.intervals:TimeInterval",
    "jaxqo.intervals:FrequencyBand",
    "jaxqo.linalg.flow:laguerre_coefficients",
    "jaxqo.linalg.small:side_by_side",
    "jaxqo.linalg.sparse:SparseMatrix",
    "jaxqo.solvers.base:Solution",
    "jaxqo.solvers.base:Solver",
    "jaxqo.solvers.base:Stored",
    "jaxqo.tracing:pytree",
    "jaxqo.tracing:static",
]
# Solvers and intervals are documented without their methods, which serve the package itself.
METHODS = {
    "LQOSystem": ["replace", "describe"],
    "SparseMatrix": ["with_values", "to_scipy", "toarray"],
    "Reduction": ["describe"],
    "Objective": ["of", "start", "settings"],
}


def resolve(path):
    module, name = path.split(":")
    found = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Name, kind and default of each parameter."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = (type(None), bool, int, float, str, tuple)
    return [
        [
            p.name,
            p.kind.name,
            "required" if p.default is p.empty else repr(p.default) * isinstance(p.default, plain),
        ]
        for p in listed
    ]


def attributes(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    properties = [name for name in dir(cls) if isinstance(getattr(cls, name), property)]
    return sorted(name for name in {*fields, *properties} if not name.startswith("_"))


def flags():
    from jaxqo.cli.arguments import parser

    commands = parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": sorted(action.choices or [])
        for command, sub in commands.items()
        for action in sub._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    paths = list(SHOWN_IN_THE_MANUAL)
    for name in PUBLIC:
        paths += [f"{name}:{member}" for member in importlib.import_module(name).__all__]
    for name in WHOLE:
        members = vars(importlib.import_module(name)).items()
        own = (k for k, v in members if getattr(v, "__module__", "").endswith(name.split(".")[1]))
        paths += [f"{name}:{member}" for member in own if not member.startswith("_")]
    paths += [
        f"{path}.{method}" for path in paths for method in METHODS.get(path.split(":")[1], [])
    ]
    names = {}
    for path in paths:
        found = resolve(path)
        names[path] = {"parameters": parameters(found)} if callable(found) else {}
        if inspect.isclass(found):
            bases = [base.__name__ for base in found.__mro__ if issubclass(base, BaseException)]
            names[path] |= {"attributes": attributes(found), "bases": bases}
    return {"names": names, "flags": flags()}


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in surface().items()
    )
    print("{" + ",\n".join(sections) + "}")
