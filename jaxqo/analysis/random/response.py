"""The public function `random_response`, and its result."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse

from jaxqo._support.adjoints import with_adapted_derivative
from jaxqo._support.arrays import compiled, lax, to_device, xp
from jaxqo._support.checks import real_array
from jaxqo._support.entry_points import entry_point
from jaxqo._support.tracing import has_tracer, pytree, replace, static, warn_if_differentiated
from jaxqo._support.types import Array, MatrixLike
from jaxqo.analysis.kernels import Grid
from jaxqo.analysis.moments import Moments, from_samples, rate_variances
from jaxqo.analysis.random.fields import Field, Study
from jaxqo.analysis.random.solving import Solved, has_fixed_basis, solve_for_moments
from jaxqo.balancing.options import Options
from jaxqo.balancing.results import Info
from jaxqo.errors import IntervalError, OptionError
from jaxqo.intervals import Interval, Spectrum
from jaxqo.linalg.maps import Product
from jaxqo.linalg.small import safe_divisor, safe_sqrt
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.base import System, html_table
from jaxqo.models.matrices import rectangular
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.solvers.base import Solver

# Within a panel that adds less to the running total, interpolating it loses no third digit.
_STEEP = 1e-2


class _HasBasis(Protocol):
    """A `Reduction`, which this layer cannot import."""

    @property
    def V(self) -> Array: ...

    @property
    def solver(self) -> Solver | None: ...


@pytree
class RandomResponse:
    """The stationary response to Gaussian inputs with a mean of zero.

    Attributes:
        mean: Of each output, `tr(M_k P)`. For a mean-square output, this is that mean square.
        std: The standard deviation of each output. For a linear output, this is its RMS.
        spectrum: The spectrum or the band, or `None` for white noise.
        solver: With the plan that a large model needs under `jit`, `vmap` and `grad`.
        info: Convergence and the error estimate. If `info.stable` is false, the model has no
            stationary response, and the figures are the integrals of its frequency response.
    """

    mean: Array
    std: Array
    spectrum: Interval | None
    solver: Solver
    info: Info
    _solved: Solved
    _lift: Product = Product()
    _states: int = static(default=0)
    _is_structure: bool = static(default=False)
    _lift_is_fixed: bool = static(default=False)

    @entry_point
    def rms(self, F: MatrixLike) -> Array:
        """The RMS of each row of `F q`, or of `F x`.

        `F` may be sparse, with any number of rows. It has a column for each coordinate of a
        structure, or for each state.
        """
        return to_device(safe_sqrt(self._mean_squares(F, 1)))

    @entry_point
    def acceleration_rms(self, F: MatrixLike, D: MatrixLike | None = None) -> Array:
        """The RMS of each row of `F q'' + D u`, for a structure under a spectrum or a bounded band.

        `F` is as for `rms`, and `D` has a column for each input. If `u` is the acceleration of the
        base and `r` the rigid translation, `D = F r` gives absolute accelerations. Under a trace,
        use outputs with `acceleration=` instead.
        """
        solved = self._solved
        if not self._is_structure or not solved.is_bounded:
            raise OptionError(
                "acceleration_rms needs a SecondOrderSystem, under a Spectrum or a bounded band."
            )
        if solved.grid is None or has_tracer(solved, F, D):
            raise OptionError(
                "acceleration_rms needs samples of the response. Call it outside jit, vmap and "
                "grad, with a spectrum that holds fewer sharp resonances; or use acceleration=."
            )
        size = self._states // 2
        rows = scipy.sparse.csr_array(to_scipy(Field.checked(F, 1, {size}, self.mean.dtype).F))
        shape = (rows.shape[0], solved.model.inputs)
        direct = np.zeros(shape) if D is None else rectangular("D", D, self.mean.dtype, shape)
        of_states, of_inputs = solved.acceleration_factors()
        Z = np.vstack([(self._lift @ of_states)[:size], of_inputs])
        joined = scipy.sparse.hstack([rows, scipy.sparse.csr_array(direct)], "csr")
        field = Field.checked(joined, 1, {len(Z)}, self.mean.dtype)
        return to_device(safe_sqrt(field.mean_squares(Z)))

    @entry_point
    def von_mises(self, F: MatrixLike, components: int) -> Array:
        """The RMS von Mises stress at each point, from the covariance of its stresses.

        `F` gives the stresses point by point, as for `rms`. Each point has the rows xx, yy, xy if
        `components` is 3, and xx, yy, zz, xy, yz, zx if it is 6.
        """
        if not isinstance(components, int | np.integer) or components not in (3, 6):
            raise OptionError(
                f"components is {components}; it must be 3 (xx, yy, xy) or 6 (with zz, yz, zx)."
            )
        return to_device(safe_sqrt(self._mean_squares(F, int(components))))

    @entry_point
    def density(self, frequencies: MatrixLike) -> Array:
        """The one-sided density of each linear term, per rad/s: `(len(frequencies), p)`."""
        return to_device(_densities(self._solved, self._frequencies(frequencies)))

    @entry_point
    def cumulative_rms(self, frequencies: MatrixLike) -> Array:
        """The RMS of each linear term from all frequencies up to each of these, to three digits."""
        grid = self._solved.grid
        if grid is None:
            raise OptionError(
                "cumulative_rms needs samples of the response. There are none under jit, vmap or "
                "grad, nor where the spectrum holds hundreds of sharp resonances; narrow it."
            )
        given = self._frequencies(frequencies)
        nodes, energies = _finer_shares(self._solved, grid)
        totals = xp.cumsum(energies, 1)
        low, high = grid.interval.ends
        nodes = xp.hstack([xp.min(low), nodes, xp.minimum(xp.max(high), 2 * nodes[-1])])
        below = xp.hstack([0 * totals[:, :1], totals - energies / 2, totals[:, -1:]])
        return to_device(safe_sqrt(xp.stack([xp.interp(given, nodes, row) for row in below], 1)))

    @entry_point
    def crossing_rates(self) -> Array:
        """How often each linear term crosses zero upwards, per second: Rice's `σ_ẏ / 2π σ_y`."""
        solved = self._solved
        shares = solved.moments.shares
        if solved.grid is not None and shares is not None and solved.is_bounded:
            rates = (shares * solved.grid.frequencies() ** 2).sum((1, 2))
        else:
            rates = rate_variances(solved.model, solved.interval, solved.moments.Z)
        variances = solved.moments.variances
        ratios = xp.where(xp.isinf(rates), xp.inf, rates / safe_divisor(variances))
        return to_device(safe_sqrt(ratios) / (2 * np.pi))

    def lifted(self, reduction: _HasBasis) -> "RandomResponse":
        """This response of `reduction.rom`, with `rms` and `von_mises` for the full model's `F`."""
        V = getattr(reduction, "V", None)
        if V is None or V.shape[-1] != self._states:
            raise OptionError(
                f"lifted needs the result of reduce whose model, of {self._states} states, gave "
                "this response."
            )
        lift = Product((V, *self._lift.factors))
        solved = replace(self._solved, study=None)
        solver = reduction.solver
        plan = None if solver is None else solver.plan
        is_structure = self._is_structure or (plan is not None and plan.max_modes is not None)
        is_fixed = has_tracer(V) and solver is not None and has_fixed_basis(solver)
        lifted = replace(self, _lift=lift, _solved=solved, _states=len(V))
        return replace(lifted, _is_structure=is_structure, _lift_is_fixed=is_fixed)

    def _mean_squares(self, F: Any, components: int) -> Array:
        widths = {self._states}
        if self._is_structure and self._states % 2 == 0:
            widths.add(self._states // 2)
        field = Field.checked(F, components, widths, self.mean.dtype)
        study = self._solved.study
        Z = self._lift @ self._solved.state_factor()
        if study is None:
            if has_tracer(Z) and (self._lift_is_fixed or has_fixed_basis(self.solver)):
                Z = warn_if_differentiated(
                    Z,
                    "This field's derivative in the matrices lacks the part that leaves a basis "
                    "which is held fixed. For the whole of it, call random_response on the full "
                    "SecondOrderSystem, or make the field an output of the model.",
                )
            return field.mean_squares(Z)
        value = lax.stop_gradient(field).mean_squares(lax.stop_gradient(Z))
        study = replace(study, field=field)
        return with_adapted_derivative(value, study, Study.for_change, Study.for_cotangent)

    def _frequencies(self, frequencies: MatrixLike) -> Array:
        given = real_array("frequencies", frequencies, self.mean.dtype)
        if given.ndim > 1 or not given.size:
            raise OptionError(f"frequencies has shape {given.shape}; pass a flat array.")
        return xp.abs(given.reshape(-1))

    def __repr__(self) -> str:
        return f"RandomResponse(mean={self.mean}, std={self.std}, info={self.info})"

    def _repr_html_(self) -> str:
        facts = {"spectrum": self.spectrum, "mean": self.mean, "std": self.std, "info": self.info}
        return html_table("Random response", facts)


@entry_point
def random_response(
    system: System, spectrum: Interval | None, *, solver: Solver | None = None
) -> RandomResponse:
    """The stationary response to Gaussian inputs, from the covariance `P = Re ∫₀^∞ X S Xᴴ dω`.

    An output `C x + D u + xᵀ M x` has the mean `tr(M P)`. Its variance is that of its linear term
    plus `2 tr(M P M P)`, by Isserlis' theorem.

    Args:
        system: A full or a reduced model.
        spectrum: A `Spectrum`; a `FrequencyBand`, for the density `1/π` in it; or `None`, for white
            noise of unit intensity.
        solver: For a large model. Under a trace, pass the `solver` of an eager response.

    Raises:
        UnstableSystemError: If an undamped resonance lies inside the spectrum.

    Example:
        >>> mount = jq.SecondOrderSystem([[1.0]], jq.ModalDamping(0.05), [[1e4]], [-1.0], [1.0])
        >>> response = random_response(mount, jq.Spectrum.hz([1, 200], [1.0, 1.0]))
        >>> f"{float(response.std[0]):.3e}"
        '1.578e-03'
    """
    options = Options.checked(system, spectrum, solver)
    if options.interval.is_time:
        raise IntervalError(
            f"A stationary response has no time interval such as {spectrum}; pass a Spectrum, a "
            "FrequencyBand or None."
        )
    with cached_factors():
        solved, solver, info = solve_for_moments(system, options)
    mean, std = to_device(_statistics(solved.moments))
    is_structure = isinstance(system, SecondOrderSystem)
    return RandomResponse(
        mean, std, spectrum, solver, info, solved, Product(), system.order, is_structure
    )


def _statistics(moments: Moments) -> tuple[Array, Array]:
    forms = moments.outputs.projected(moments.Z)
    if forms is None:
        return xp.zeros_like(moments.variances), safe_sqrt(moments.variances)
    variances = moments.variances + 2 * (forms**2).sum((1, 2))
    return xp.trace(forms, axis1=1, axis2=2), safe_sqrt(variances)


def _finer_shares(solved: Solved, grid: Grid) -> tuple[Array, Array]:
    """Rising frequencies, and each linear term's share of the variance at each.

    Where the running total rises steeply, the panels are sampled again at four times the nodes.
    """
    assert grid.rule is not None
    shares = np.asarray(solved.moments.shares)
    of_panels = shares.sum(2)
    is_steep = (of_panels >= _STEEP * of_panels.cumsum(1)).any(0)
    steep = replace(grid.rule, panels=np.asarray(grid.rule.panels)[is_steep])
    finer = replace(grid, rule=steep.halved().halved())
    nodes = np.vstack([grid.frequencies()[~is_steep], finer.frequencies()]).ravel()
    added = np.asarray(from_samples(solved.model, finer).shares)
    shares = np.hstack([shares[:, ~is_steep], added]).reshape(len(shares), -1)
    rising = np.argsort(nodes)
    return xp.asarray(nodes[rising]), xp.asarray(shares[:, rising])


@compiled()
def _densities(solved: Solved, frequencies: Array) -> Array:
    """The diagonal of `G S Gᴴ`."""
    model = solved.model
    kept = model.kept
    points = 1j * frequencies if model.dt is None else xp.exp(1j * frequencies * model.dt)

    def gain(s: Array) -> Array:
        G = model.outputs.C @ model.pencil.factor(s).solve(model.B) + model.outputs.D
        return G if kept is None else G + kept.C @ xp.linalg.solve(s * kept.E - kept.A, kept.B + 0j)

    gains = lax.map(gain, points)
    interval = solved.interval
    density: Array
    if isinstance(interval, Spectrum):
        density = xp.asarray(interval.density_at(frequencies))
    else:
        low, high = (ends[:, None] for ends in interval.pieces())
        inside = ((low <= frequencies) & (frequencies <= high)).any(0)
        density = (inside * ((model.dt or 1) / np.pi)).astype(model.dtype)
    if density.ndim == 3:
        return xp.einsum("fpm,fmk,fpk->fp", gains, density, gains.conj()).real
    return (xp.abs(gains) ** 2 * density.reshape(len(density), 1, -1)).sum(2)
