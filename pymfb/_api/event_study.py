"""The event study of a panel, as users call and hold it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from pymfb._api.design import Design
from pymfb._api.hypotheses import Effects
from pymfb._api.views import BalanceViews
from pymfb._base.cautions import Caution, warn
from pymfb._base.keywords import PanelKeywords, taking
from pymfb._base.options import choice, flag, fraction, numbers, read_digits, whole_number
from pymfb._base.parts import Parts
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._panel import balance, tables, trends
from pymfb._panel.checks import study_cautions
from pymfb._panel.cohorts import REASONS
from pymfb._panel.events import EventFit
from pymfb._panel.plot import plot_events
from pymfb._panel.reading import fit_events, read_timing
from pymfb._panel.report import event_methods, event_summary
from pymfb._report.formats import Summary
from pymfb._report.labels import outcome_position
from pymfb._report.latex import paragraphs
from pymfb._storage import records
from pymfb._storage.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@taking(PanelKeywords, "It does not apply to an event study, whose estimand is each cohort's ATT.")
def event_study(
    formula: str,
    data: Any,
    *,
    unit: str,
    time: str,
    comparison: str = "not_yet",
    history: int = 0,
    anticipation: int = 0,
    window: tuple[int, int] | None = None,
    **options: Unpack[PanelKeywords],
) -> EventStudy:
    """Estimate a difference in differences in which every adoption cohort is balanced.

    It assumes that, among units alike in the terms, the outcome would have followed parallel trends
    without treatment. Unless you give another, `ratio` is ``"entropy"``, and errors are clustered
    by `unit`.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment | terms"``, with ``| 1`` for no terms. The treatment is 0/1 and stays
        on, or is each unit's date of adoption, with 0, a missing value or infinity for never. The
        terms are read in each cohort's base period.
    data : pandas, polars or pyarrow table, or dict of columns
        It has a row for each unit and period.
    unit, time : str
        Columns, or levels of the index. Event time counts the periods that the data has.
    comparison : {"not_yet", "never"}
        Whether a cohort is compared with all units that are not yet treated, or only with those
        that never are.
    history : int
        How many of the outcome's changes up to the base period to balance too.
    anticipation : int
        How many periods before adoption the treatment may already act. The base is the one before.
    window : pair of int, optional
        The first and last event times to estimate, and to average over.
    **options

    Returns
    -------
    EventStudy

    Raises
    ------
    InfeasibleError
        If a cohort lies outside its comparison units. ``tol="soft"`` then gives an answer.
    FormulaError, DataError, OptionError

    Examples
    --------
    >>> from pymfb import datasets, event_study
    >>> data = datasets.simulate_panel(500)  # The effect is 1 at first, and grows by 0.2 a year.
    >>> res = event_study("y ~ treated | x1 + x2", data, unit="unit", time="year")
    >>> res.effects().loc[0:2, "estimate"].round(1).tolist()
    [0.8, 1.2, 1.3]
    """
    timing = read_timing(comparison, history, anticipation, window)
    fit = fit_events(formula, data, unit, time, timing, options)
    result = EventStudy(fit)
    warn(*(caution for caution in result.cautions if caution not in fit.said))
    return result


class TrendSensitivity(pd.DataFrame):  # type: ignore[misc]
    """Confidence limits by m, which also have the `breakdown`."""

    _metadata: ClassVar[list[str]] = ["breakdown"]
    breakdown: float


class EventStudy(BalanceViews, Effects):
    """The effects of a treatment that units adopt at different times. Get one from `event_study`.

    It is a statsmodels results object, whose ``params`` is the mean effect over the treated units'
    periods after adoption. The tables and plots of balance describe each cohort's match in its
    first such period.
    """

    def __init__(self, fit: EventFit) -> None:
        super().__init__(fit.estimate, int(fit.is_used.sum()), fit.variance.cov_type)
        self._fit, self._cautions = fit, study_cautions(fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return EventStudy, (self._fit,)

    @property
    def cautions(self) -> list[Caution]:
        """What to look at before publishing: each has a ``code``, a ``finding`` and ``advice``."""
        return list(self._cautions)

    @property
    def designs(self) -> dict[Any, Design]:
        """Each cohort's match in its first period. With ``by=``, a key is (subgroup, cohort)."""
        fit, designs = self._fit, {}
        for own in fit.main_matches:
            cohort = fit.layout.periods[[own.cohort]].tolist()[0]
            designs[(own.subgroup, cohort) if fit.by else cohort] = Design(Split.whole(own.match))
        return designs

    @property
    def subgroups(self) -> dict[str, EventStudy]:
        """With ``by=``, the result of each subgroup."""
        if not self._fit.by:
            raise AttributeError("Only a result with by= has subgroups.")
        return {level: EventStudy(self._fit.subgroup(level)) for level in self._fit.subgroups}

    @property
    def left_out(self) -> pd.Series:
        """How many units and cells were left out, by the reason."""
        counts = {REASONS[why]: n for why, n in self._fit.left_out.items()}
        return pd.Series(counts, name="left_out", dtype=np.int64)

    @property
    def panel(self) -> pd.DataFrame:
        """The unit-periods as they were read, with each unit's ``cohort`` and the ``event`` time.

        Those are missing for a unit that is never treated. Then come any ``cluster``, and the
        outcomes. ``attrs`` has the `comparison`, `history`, `anticipation`, `window` and `groups`.
        """
        table = tables.long_table(self._fit.layout)
        table.attrs = asdict(self._fit.timing) | {"groups": self._fit.layout.groups}
        return table

    def effects(self, by: str = "event", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects by event time, cohort, period or cell.

        Parameters
        ----------
        by : {"event", "cohort", "period", "cell"}
            A cell is one cohort in one period. The others average cells by their cohorts' sizes.
            Cohorts and periods count only the cells after adoption.
        alpha : float

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``; and ``band_low`` and
            ``band_high``, which hold for all its rows at once. The base period, and any that was
            balanced exactly, has an effect of zero with no error.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> res = event_study("y ~ treated | x1 + x2", data, unit="unit", time="year")
        >>> res.effects("cohort").index.tolist()
        [2004, 2005, 2007, 2008]
        """
        by = choice("by", by, list(tables.LEVELS))
        return tables.effects_table(self._fit, by, fraction("alpha", alpha))

    def pretrend_test(self) -> pd.Series | pd.DataFrame:
        """Test that the effects are zero in the periods before the base.

        Periods that were balanced or anticipated are left out, since they are no evidence.

        Returns
        -------
        pandas.Series
            The Wald ``statistic``, its ``df`` and the ``p_value``. With several outcomes or
            subgroups it is a data frame, with a row for each.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> res = event_study("y ~ treated | x1 + x2", data, unit="unit", time="year")
        >>> res.pretrend_test().index.tolist()
        ['statistic', 'df', 'p_value']
        """
        tests = trends.pretrend_tests(self._fit)
        if not any(test.df for test in tests.values()):
            raise trends.no_evidence(self._fit, "pretrend_test")
        table = pd.DataFrame(list(tests.values())).drop(columns="df_denominator")
        if len(table) == 1 and not self._fit.by:
            return table.iloc[0].rename("pretrend_test")
        return table.set_axis(tables.indexed(self._fit, list(zip(*tests, strict=True)), []))

    def trend_sensitivity(
        self,
        m: Iterable[float] | float = (0, 0.5, 1, 1.5, 2),
        event: int = 0,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
    ) -> TrendSensitivity:
        """Say how large a departure from parallel trends would overturn an effect.

        Parameters
        ----------
        m : float or sequence of float
            In each period after the base, the gap between the trends may move by up to m times its
            largest move in the periods that `pretrend_test` uses.
        event : int
            The event time of the effect. With ``by=`` it is that in all subgroups together.
        outcome : str, optional
            Which outcome, if there are several.
        alpha : float

        Returns
        -------
        pandas.DataFrame
            By m, ``conf_low`` and ``conf_high``. Its ``breakdown`` is the least m at which they
            hold zero.

        Notes
        -----
        This is Rambachan and Roth's (2023) bound on relative magnitudes. The interval is the union
        of one for each earlier move that could be the largest, in either direction.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> res = event_study("y ~ treated | x1 + x2", data, unit="unit", time="year")
        >>> res.trend_sensitivity([0.5, 1]).breakdown > 1
        True
        """
        multiples, alpha = numbers("m", m, 0), fraction("alpha", alpha)
        found = trends.Departures.of(self._fit, self._one(outcome), whole_number("event", event, 0))
        limits = [found.limits(each, alpha) for each in multiples]
        table = TrendSensitivity(limits, pd.Index(multiples, name="m"), ["conf_low", "conf_high"])
        table.breakdown = found.breakdown(alpha)
        return table

    def plot(
        self,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the effects by event time, on `ax` or a new figure, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> event_study("y ~ treated | x1", data, unit="unit", time="year").plot().get_ylabel()
        'Effect on y'
        """
        return plot_events(self._fit, self._one(outcome), fraction("alpha", alpha), labels, ax)

    def summary(
        self, *, alpha: float = 0.05, digits: int = 4, labels: Mapping[str, str] | None = None
    ) -> Summary:
        """Summarise the effect, its path and the design. The options are those of `Results`.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> res = event_study("y ~ treated | x1 + x2", data, unit="unit", time="year")
        >>> "Pre-trend test" in res.summary().as_text()
        True
        """
        alpha, digits = fraction("alpha", alpha), read_digits(digits)
        return event_summary(self._fit, self._cautions, alpha, digits, labels)

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each effect in ``params``, which stacks with those of other results.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> event_study("y ~ treated | x1", data, unit="unit", time="year").tidy()["term"].tolist()
        ['treated']
        """
        return tables.tidy(self._fit, fraction("alpha", alpha))

    def methods_text(self, *, labels: Mapping[str, str] | None = None, latex: bool = False) -> str:
        """Return a methods paragraph, followed by its references. `latex` escapes it for LaTeX.

        Examples
        --------
        >>> from pymfb import datasets, event_study
        >>> data = datasets.simulate_panel(500)
        >>> res = event_study("y ~ treated | x1", data, unit="unit", time="year")
        >>> "parallel trends" in res.methods_text()
        True
        """
        text = event_methods(self._fit, self._cautions, labels)
        return paragraphs(text) if flag("latex", latex) else text

    def save(self, path: PathLike) -> None:
        """Write the result, the outcomes and each match's rows to a file that `pymfb.load` opens.

        Examples
        --------
        >>> from pymfb import datasets, event_study, load
        >>> data = datasets.simulate_panel(200)
        >>> event_study("y ~ treated | x1", data, unit="unit", time="year").save("study.mfb")
        >>> load("study.mfb").params.index.tolist()
        ['treated']
        """
        records.save(self._fit, path)

    @property
    def _matches(self) -> Parts[Match]:
        return self._fit.parts

    @property
    def _splits(self) -> list[Split]:
        return [Split.whole(match) for match in self._fit.parts.items.values()]

    def _averaged(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        return balance.over_cohorts(self._fit, table), [balance.note(self._fit)]

    def _one(self, outcome: str | None) -> str:
        outcomes = self._fit.layout.outcomes
        return outcomes[outcome_position(outcome, outcomes)]


def event_fit_of(result: EventStudy) -> EventFit:
    return result._fit
