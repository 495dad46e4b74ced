"""What `save` does for the formats of other programs."""

from pathlib import Path
from typing import Any

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.threads import one_pool
from jaxqo._support.tracing import has_tracer
from jaxqo.errors import ModelError, OptionError
from jaxqo.io.atomic import replacing
from jaxqo.io.simulators.dmig import dmig_cards
from jaxqo.io.simulators.fmu import write_fmu
from jaxqo.io.simulators.spice import Ports, subcircuit
from jaxqo.models.base import require_system
from jaxqo.parametric import ParametricSystem


def require_format_of_options(format: str, ports: Any, first_scalar_point: int | None) -> None:
    """Refuse an option that this format would not heed."""
    if not isinstance(ports, str) or ports not in ("signal", "physical"):
        raise OptionError(f'ports must be "signal" or "physical", not {ports!r}.')
    if ports == "physical" and format != "spice":
        raise OptionError("Only a SPICE subcircuit has physical ports; end the name in .cir.")
    if first_scalar_point is not None and format != "dmig":
        raise OptionError("Only DMIG cards have scalar points; end the name in .pch.")


def hand_on(
    path: Path, model: Any, format: str, ports: Ports, first_scalar_point: int | None
) -> None:
    """Write an FMU, a subcircuit or DMIG cards, whole or not at all."""
    if not isinstance(model, ParametricSystem):
        require_system("system", model)
    elif format != "fmu":
        raise ModelError(
            f"{format.upper()} cannot hold a family's parameters. Save one member, as in "
            "family(**family.centre), or write an FMU."
        )
    if has_tracer(model):
        raise ModelError("A file needs concrete values; save the model outside jit, vmap and grad.")
    with replacing(path) as draft, on_host(), one_pool():
        model = to_host(model)
        if format == "fmu":
            write_fmu(draft, model, path.stem)
        elif format == "spice":
            draft.write_text(subcircuit(model, path.stem, ports), "ascii")
        else:
            with draft.open("w", encoding="ascii") as file:
                cards = dmig_cards(model, path.stem, first_scalar_point)
                file.writelines(f"{line}\n" for line in cards)
