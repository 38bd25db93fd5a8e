"""What the periods before adoption say of parallel trends. Only those that are evidence count."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats
from pymfb._estimate.estimate import Estimate, WaldTest
from pymfb._panel.events import Cell, EventFit

_LARGEST_MULTIPLE = 1e6  # An effect that survives so many times the earlier change survives any.


def by_event(fit: EventFit, outcome: str, subgroup: str | None = None) -> Estimate:
    """Average one outcome's cells by event time, in one subgroup or in all."""

    def key(cell: Cell) -> int | None:
        return cell.event if cell.outcome == outcome and subgroup in (None, cell.subgroup) else None

    return fit.averages(key)


def evidence_in(fit: EventFit, events: Estimate) -> list[int]:
    """List the rows that are evidence for parallel trends."""
    return [k for k, key in enumerate(events.keys) if fit.role(int(str(key))) == "evidence"]


def pretrend_tests(fit: EventFit) -> dict[tuple[str, str], WaldTest]:
    """Test each subgroup's and outcome's evidence. One that has none gets no p-value."""
    tests = {}
    for subgroup in fit.subgroups:
        for outcome in fit.layout.outcomes:
            events = by_event(fit, outcome, subgroup)
            tests[subgroup, outcome] = events.take(evidence_in(fit, events)).wald_test()
    return tests


def lacks_errors(fit: EventFit) -> bool:
    """Say if a period that would be evidence has no standard error."""
    errors = fit.joint.errors
    return any(np.isnan(errors[x.row]) and fit.role(x.event) == "evidence" for x in fit.cells)


def no_evidence(fit: EventFit, method: str) -> OptionError:
    if lacks_errors(fit):
        return OptionError(
            f"{method}() needs standard errors, and some earlier effects have none, since their "
            "comparison units are too few. Use fewer terms."
        )
    timing, remedy = fit.timing, "It needs data from at least two periods before adoption."
    changes = {
        "a smaller history": timing.history,
        "a smaller anticipation": timing.anticipation,
        "an earlier start of window": timing.window,
    }
    if any(changes.values()):
        remedy = f"Use {' or '.join(name for name, is_set in changes.items() if is_set)}."
    return OptionError(
        f"{method}() needs a period before the base that was neither balanced nor anticipated, and "
        f"none remains. {remedy}"
    )


@dataclass(frozen=True)
class Departures:
    """An effect, and after it each earlier change times the periods from the base to the effect.

    If the trend may move in each period by m times its largest earlier change, the truth lies
    between the effect less and plus m times one of those. So the union, over the earlier changes,
    of an interval for each such pair of ends covers it.
    """

    rows: Estimate

    @classmethod
    def of(cls, fit: EventFit, outcome: str, event: int) -> Departures:
        events = by_event(fit, outcome)
        times = [int(str(key)) for key in events.keys]
        if event not in times:
            first = min(time for time in times if time >= 0)
            raise OptionError(
                f"There is no effect at event time {event}. Give event= one from {first} to "
                f"{max(times)}."
            )
        base = -1 - fit.timing.anticipation
        unit = dict(zip(times, np.eye(len(times)), strict=True)) | {base: np.zeros(len(times))}
        order, changes = sorted(unit), []
        for earlier in (times[k] for k in evidence_in(fit, events)):
            later = order[order.index(earlier) + 1]
            changes.append((unit[later] - unit[earlier]) / (later - earlier) * (event - base))
        if not changes:
            raise no_evidence(fit, "trend_sensitivity")
        rows = events.linear(np.array([unit[event], *changes]))
        if not np.isfinite(rows.errors).all():
            raise OptionError("Some of these effects have no standard error. Use fewer terms.")
        return cls(rows)

    def limits(self, m: float, alpha: float) -> tuple[float, float]:
        n = len(self.rows.values) - 1
        slopes = np.column_stack([np.ones(2 * n), m * np.vstack([np.eye(n), -np.eye(n)])])
        ends = self.rows.linear(slopes)
        scales = np.maximum(ends.errors[:n] * ends.errors[n:], np.finfo(float).tiny)
        tails = _tails(np.diagonal(ends.covariance, n) / scales, alpha)
        reach = -special.stdtrit(ends.df, np.tile(tails, 2)) * ends.errors
        low, high = self.rows.take([0]).limits(alpha)  # No departure at all is allowed too.
        return min(*low, *(ends.values - reach)), max(*high, *(ends.values + reach))

    def breakdown(self, alpha: float) -> float:
        """Find the least m at which the interval holds zero."""

        def margin(m: float) -> float:
            low, high = self.limits(m, alpha)
            return max(low, -high)

        if margin(0) <= 0:
            return 0.0
        reach = 1.0
        while margin(reach) > 0:
            if reach > _LARGEST_MULTIPLE:
                return np.inf
            reach *= 4
        return float(optimize.brentq(margin, 0, reach, rtol=1e-8))


def _tails(correlations: Floats, alpha: float) -> Floats:
    """Give the chance with which each of two ends' limits may miss on its own side.

    An interval misses only if both ends' limits miss on one side. If the ends' errors are one and
    the same, each side gets alpha / 2. If they are less alike it gets nearly alpha.
    The worst case is sought over the distance between the ends, in standard errors.
    """
    rho = np.clip(correlations, -1 + 1e-12, 1 - 1e-12)[:, None, None]
    distances, quantiles = np.linspace(0, 5, 51)[:, None], (np.arange(200) + 0.5) / 200
    tails = np.full(rho.shape, alpha / 2)
    for _ in range(4):
        # Given that one end misses, by each of these errors, the chance that the other does too.
        gap = special.ndtri(tails) - rho * special.ndtri(tails * quantiles)
        both = sum(special.ndtr((gap + d) / np.sqrt(1 - rho**2)) for d in (distances, -distances))
        worst = np.mean(both, axis=2, keepdims=True).max(axis=1, keepdims=True)
        tails = np.minimum(alpha / np.maximum(worst, 1), 0.5)
    return tails.ravel()
