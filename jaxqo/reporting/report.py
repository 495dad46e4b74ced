"""One self-contained HTML page on a reduced model."""

import base64
import functools
import html
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from jaxqo._support.extras import optional_import
from jaxqo.errors import JaxqoWarning
from jaxqo.intervals import Spectrum
from jaxqo.io.atomic import replacing
from jaxqo.models.base import System, html_table
from jaxqo.models.names import describe_ports, distinct, port_titles
from jaxqo.reporting import plot, spectra, words
from jaxqo.reporting.comparison import Comparison, OtherOrders
from jaxqo.version import __version__

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }}
section {{ display: grid; gap: 1.5rem; margin: 1.5rem 0; align-items: start;
          grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)) }}
caption, figcaption {{ font-weight: 600; text-align: left }}
table {{ border-collapse: collapse; width: 100% }}
th, td {{ border-top: 1px solid #ddd; padding: .2rem .8rem .2rem 0; vertical-align: top }}
th {{ font-weight: 400; color: #555; white-space: nowrap }}
figure {{ margin: 0 }}
img {{ width: 100% }}
.verdict {{ font-size: 1.2rem }}
.warning {{ background: #fff4dc; border-left: 4px solid #d98c00; padding: .5rem .8rem }}
</style>
<h1>{title}</h1>
{lead}
{warnings}
{sections}
<footer>Made with jaxqo {version}.</footer>
</html>
"""


_Drawing: TypeAlias = Callable[..., object]
"""A plotting function that has all its arguments but `ax`."""


def write_report(
    path: str | Path,
    comparison: Comparison,
    result: Any = None,
    *,
    title: str = "Model reduction",
    settings: dict[str, Any] | None = None,
    notes: Sequence[str] = (),
    others: OtherOrders | None = None,
) -> None:
    """Write the page.

    Args:
        path: The HTML file.
        comparison: The two models and the interval.
        result: The `Reduction` or `Tuning` that made the reduced model, if it is at hand.
        title: The heading.
        settings: More rows for the table of settings.
        notes: Warnings to show at the top, with those that making the page gives.
        others: Reduced models of other orders, for a curve of their errors.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxqoWarning)
        accuracy = {
            name.replace("_", " "): _brief(x)
            for name, x in comparison.figures.items()
            if name != "output_errors"
        }
        drawings = _drawings(comparison, result, others or {})
        figures = "".join(figure_element(caption, draw) for caption, draw in drawings)
        frequencies = _frequency_rows(comparison)
    notes = [*notes, *(str(w.message) for w in caught if issubclass(w.category, JaxqoWarning))]
    reduction = getattr(result, "reduction", result)
    made = words.reduction_in_words(reduction) if reduction else {}
    named = _named_model(comparison)
    outputs = distinct(port_titles(named, "output"))
    models = {
        "full model": words.model_in_words(comparison.system),
        "reduced model": words.model_in_words(comparison.rom),
        **describe_ports(named),
    }
    tables: dict[str, Any] = {
        f"Accuracy {words.interval_in_words(comparison.interval)}, and stability": accuracy,
        "Relative H2 error of each output": {
            name: f"{error / (norm or 1):.4g} of the norm {norm:.4g}"
            for name, error, norm in zip(outputs, *comparison.outputs_measured, strict=True)
        },
        "Natural frequencies of the full model, and of the reduced one": frequencies,
        "Settings": models | made | (settings or {}),
    }
    tables_html = "".join(html_table(caption, rows) for caption, rows in tables.items() if rows)
    verdict = words.verdict(comparison, len(set(notes)))
    write_page(path, title, notes, [tables_html, figures], verdict)


def write_page(
    path: str | Path, title: str, notes: Sequence[str], sections: Sequence[str], verdict: str = ""
) -> None:
    """Write a page. The sections are HTML, and all else is text."""
    page = _PAGE.format(
        title=html.escape(title),
        lead=verdict and f'<p class="verdict">{html.escape(verdict)}</p>',
        warnings="".join(f'<p class="warning">{html.escape(x)}</p>' for x in dict.fromkeys(notes)),
        sections="\n".join(f"<section>{section}</section>" for section in sections if section),
        version=__version__,
    )
    with replacing(Path(path)) as draft:
        draft.write_text(page, "utf-8", "replace")


def _named_model(comparison: Comparison) -> System:
    """The model whose names the page shows: the full one, unless only the reduced one has any."""
    return comparison.system if describe_ports(comparison.system) else comparison.rom


def _frequency_rows(comparison: Comparison) -> dict[str, str]:
    rows = {}
    for number, (full, reduced) in comparison.natural_frequencies().items():
        found = "not kept"
        if reduced is not None:
            found = f"{reduced / math.tau:.6g} Hz, off by {100 * abs(reduced / full - 1):.2g} %"
        rows[f"mode {number}: {full / math.tau:.6g} Hz"] = found
    return rows


def _brief(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}"


def _drawings(
    comparison: Comparison, result: Any, others: OtherOrders
) -> Iterator[tuple[str, _Drawing]]:
    """The caption and the drawing of each figure."""
    if result is not None:
        yield "Singular values", functools.partial(plot.singular_values, result)
    errors = comparison.errors_of(others)
    if errors:
        own: Any = (len(comparison.poles), comparison.figures["relative_h2_error"])
        yield "Error against order", functools.partial(plot.error_by_order, errors, *own)
    if isinstance(comparison.interval, Spectrum):
        yield "Density of the inputs", functools.partial(spectra.spectrum, comparison.interval)
    yield "Poles", functools.partial(plot.poles, comparison.full_poles(), comparison.rom)
    yield from _drawings_over_time(comparison)
    yield from _drawings_over_frequency(comparison)
    if hasattr(result, "history"):
        yield "Tuning", functools.partial(plot.history, result)


def _drawings_over_time(comparison: Comparison) -> Iterator[tuple[str, _Drawing]]:
    outputs = comparison.outputs()
    if outputs is None:
        return
    full, reduced = outputs
    # Computed responses need no input.
    arguments: Any = (full, reduced, None, comparison.times, comparison.interval)
    caption = f"Output for u = cos({comparison.test_frequency:.3g} t)"
    title = plot.as_plain_text(port_titles(_named_model(comparison), "output")[0])
    yield caption, lambda ax: plot.output(*arguments, ax=ax).set_ylabel(title)
    yield "Error of all outputs", functools.partial(plot.output_error, *arguments)


def _drawings_over_frequency(comparison: Comparison) -> Iterator[tuple[str, _Drawing]]:
    gains = comparison.gains()
    if gains is None:
        return
    figures = {"response": plot.frequency_response, "error": plot.frequency_error}
    for part, full, reduced in zip(("linear", "quadratic"), *gains, strict=True):
        if not full.any():
            continue
        arguments = (full, reduced, comparison.frequencies, comparison.interval)
        for name, function in figures.items():
            draw = functools.partial(function, *arguments, quadratic=part == "quadratic")
            yield f"Frequency {name}, {part} part", draw


def figure_element(caption: str, draw: _Drawing) -> str:
    """A `<figure>` element whose image is embedded as SVG."""
    matplotlib = optional_import("matplotlib", "plot")
    figure = optional_import("matplotlib.figure", "plot").Figure(plot.FIGURE_SIZE)
    ticker = optional_import("matplotlib.ticker", "plot")
    svg = optional_import("matplotlib.backends.backend_svg", "plot")

    # Fixed margins, plain labels and vector output draw each figure once, in a fifth of the time.
    ax = figure.add_axes((0.14, 0.14, 0.83, 0.8))
    draw(ax=ax)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.4g}")
        axis.set_minor_locator(ticker.NullLocator())

    image = io.BytesIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        svg.FigureCanvasSVG(figure).print_svg(image, metadata=no_metadata)
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    caption = html.escape(caption)
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )
