"""Labels change only the user's names, figures merge into ranges, and levels show no round-off."""

import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import pymfb
from pymfb import Caution, mfb
from pymfb._base.cautions import words_of
from pymfb._base.numerals import short_numerals, shortened
from pymfb._base.parts import Parts, across_copies
from pymfb._base.words import Words, merged, say, variable
from pymfb._report import methods
from pymfb._storage.words import WORDS

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
ROUND_OFF = re.compile(r"\.\d*(00000|99999)\d")


@pytest.fixture
def data():
    frame = pymfb.datasets.simulate(300)
    k = np.arange(len(frame))
    return frame.assign(
        v_gap=frame.x3.mask(k < 6),
        v_dose=np.array([0, 0.1 + 0.2, 0.1 * 7])[k % 3],
        v_bin=pd.cut(frame.x3, [-9, 0, 9], labels=["(1.1999999999999997, 2.5]", "(2.5, 4.0]"]),
        v_level=np.where(k % 5 < 2, 1.1 * 3, 5),
        v_time=np.exp(frame.y / 4),
        v_died=frame.x1 < 1,
        v_count=frame.y.abs() // 1,
        v_took=1 * (frame.x2 > 0),
    )


def drawn(ax):
    from matplotlib import pyplot, text

    words = [each.get_text() for each in ax.figure.findobj(text.Text)]
    pyplot.close(ax.figure)
    return " | ".join(words)


def printed(res, labels, tables=(), plots=()):
    """Give all that a result and some of its tables print or draw."""
    summary = res.summary(labels=labels)
    texts = [summary, summary.compact(), res.balance_summary(labels=labels)]
    texts += [pymfb.compare({"A1": res}, labels=labels)]
    texts += [table.summary(labels=labels) for table in tables]
    texts = [text.as_markdown() for text in texts] + [res.methods_text(labels=labels)]
    return "\n".join(texts + [drawn(plot(labels=labels)) for plot in plots])


def test_figures_merge_and_the_digits_of_a_name_do_not():
    def said(name, n, gap):
        return say("{x} has {n:,}, or {gap:.0%}.", x=variable(name), n=n, gap=gap)

    both = merged([said("12", 1200, 0.1), said("12", 900, -0.2)])
    assert str(both) == "12 has 900\N{EN DASH}1,200, or -20 to 10%."
    copies = Parts({(1,): [said("12", 1, 0)], (2,): [said("13", 1, 0)]}, outer=("imputation",))
    assert [words.variables for words in across_copies(copies)] == [("12",), ("13",)]


def test_a_caution_is_what_its_four_fields_say():
    made = Caution("bias", say("An arm of {x}.", x=variable("arm")), "Look.")
    plain = Caution("bias", "An arm of arm.", "Look.", ("arm",))
    assert {made} == {plain}
    assert dataclasses.astuple(made) == ("bias", "An arm of arm.", "Look.", ("arm",))
    assert words_of(pickle.loads(pickle.dumps(made))).text(str.upper) == "An arm of ARM."
    assert words_of(dataclasses.replace(made, finding="New {0}.")).text(str.upper) == "New {0}."


@pytest.mark.parametrize("name", ["rows", "a", "12", "{x}", "%s", "{0.__class__}"])
def test_any_name_stays_text_and_takes_its_label_after_saving(data, name, tmp_path):
    frame = data.rename(columns={"v_gap": name})
    mfb(f"y ~ treat | x1 + `{name}`", frame).save(tmp_path / "fit.mfb")
    res, usual = pymfb.load(tmp_path / "fit.mfb"), mfb("y ~ treat | x1 + v_gap", data)
    assert res.cautions[0].finding == usual.cautions[0].finding.replace("v_gap", name)
    assert res.methods_text(labels={name: "Gap"}) == usual.methods_text(labels={"v_gap": "Gap"})


def test_a_finished_sentence_in_a_file_is_never_changed():
    sentence = "We dropped 3 {rows} of {0.x:>999999999}."
    assert WORDS.read(sentence, {}).text(str.upper) == sentence
    words = Words.of(sentence, variable("x", "'x'"), say("{n}", n=3))
    assert WORDS.read(WORDS.write(words), {}) == words


def test_a_pool_merges_the_figures_of_saved_cautions(data, tmp_path):
    frames = [data.assign(v_gap=data.x3.mask(data.index < n)) for n in (4, 9)]
    pymfb.pool([mfb("y ~ treat | x1 + v_gap", each) for each in frames]).save(tmp_path / "fit.mfb")
    (dropped,) = [c for c in pymfb.load(tmp_path / "fit.mfb").cautions if c.code == "dropped_rows"]
    assert "4\N{EN DASH}9 of 300 rows" in dropped.finding


@pytest.mark.parametrize("outcome", ["v_count", "Surv(v_time, v_died)"])
def test_labels_for_our_own_words_change_nothing(data, outcome):
    data = data.assign(v_school=data.index // 3, v_weight=1 + data.index % 2)
    options = {"cov_type": "cluster", "groups": "v_school", "sampling_weights": "v_weight"}
    fit = mfb(f"{outcome} ~ v_dose | x1 + v_gap", data, control=0, by="v_took", tol=0.2, **options)
    res = pymfb.pool([fit, fit])
    if outcome == "v_count":
        tables = [res.quantile_effects([0.02]), res.rate_ratio("v_time"), res.robustness("x1")]
    else:
        tables = [res.survival([1]), res.hazard_ratio()]
    tables.append(res.e_value())
    usual = printed(res, {"unused": "?"}, tables)
    ours = set(re.findall(r"\b[A-Za-z]+\b", usual)) - set(data.columns)
    assert {"arm", "effect", "rows"} <= ours
    assert printed(res, dict.fromkeys(ours, "LABEL"), tables) == usual


def test_a_column_called_treated_does_not_rename_the_arm_in_a_plot(data):
    res = mfb("y ~ treat | x1 + treated", data.rename(columns={"x2": "treated"}))
    assert "Earlier care" not in drawn(res.plot_weights(labels={"treated": "Earlier care"}))


@pytest.mark.parametrize(
    ("levels", "wanted"),
    [
        (["(6.2139999999999995, 9.0]", "(9.0, 12.0]"], ["(6.214, 9.0]", "(9.0, 12.0]"]),
        (["(-0.0009999999999998899, 6.999999999999999]"], ["(-0.001, 7]"]),
        (["0.10000000149011612", "0.70000005"], ["0.1", "0.7"]),
        (["5.551115123125783e-17", "0.3333333333333333"], ["0", "0.333333"]),
        (["1234567.8900000001", "-0.3", "0.30000000000000004"], ["1234567.89", "-0.3", "0.3"]),
        (["0.12345671234567891", "0.12345681234567891"], ["0.1234567", "0.1234568"]),
        (["0.3", "0.30000000000000004"], None),
        (["0.29999999999999993", "0.30000000000000004"], ["0.2999999999999999", "0.3"]),
        (["v1.2999999999999998", "23:59:59.999999999", "40.7127753", "0.000001"], None),
    ],
)
def test_levels_lose_their_round_off_and_stay_distinct(levels, wanted):
    assert [shortened(level, short_numerals(levels)) for level in levels] == (wanted or levels)


@pytest.mark.parametrize("labels", [None, {"v_bin": "Income", "v_level": "Size", "v_dose": "Mg"}])
def test_nothing_printed_shows_round_off(data, labels):
    res = mfb("y ~ v_dose | x1 + C(v_level)", data, control=0, by="v_bin", tol=0.3, exact="v_level")
    tables = [res.quantile_effects([0.02]), res.e_value(), res.sensitivity([1]), res.robustness()]
    plots = [res.plot_forest, res.plot_balance, res.plot_weights, res.plot_overlap]
    text = printed(res, labels, tables, plots) + str(tables[0].cautions)
    text += drawn(res.plot_distribution("v_level", labels=labels))
    assert [line for line in text.splitlines() if ROUND_OFF.search(line)] == []
    assert "(1.2, 2.5]" in text
    assert res.params.index[0] == "v_dose[0.30000000000000004]:v_bin[(1.1999999999999997, 2.5]]"


@pytest.mark.parametrize("edge", ["1.1999999999999997", "1.2"])
def test_a_level_takes_its_label_by_either_name(data, edge):
    summary = mfb("y ~ treat | x1", data, by="v_bin").summary(
        labels={f"v_bin[({edge}, 2.5]]": "Poor"}
    )
    assert summary.compact().to_frame().index[0] == "treat:Poor"


@pytest.mark.parametrize("by", ["{x}", "%s", "12", "income group", "arm"])
def test_subgroups_take_their_label_whatever_their_column_is_called(data, by):
    res = mfb("y ~ treat | x1", data.rename(columns={"v_bin": by}), by=by)
    usual = mfb("y ~ treat | x1", data, by="v_bin")
    own, wanted = (
        printed(each, {name: "Income"}, [each.e_value()])
        for each, name in [(res, by), (usual, "v_bin")]
    )
    assert own == wanted


def test_levels_that_differ_only_by_round_off_keep_their_own_rows(data):
    res = mfb("y ~ treat | x1", data.assign(g=np.where(data.x3 > 0, 0.3, 0.1 + 0.2)), by="g")
    assert list(res.summary().compact().to_frame().index[:2]) == list(res.params.index)


def test_notes_on_the_basis_stay_in_the_full_summary(data):
    summary = mfb("y ~ treat | x1 + v_took", data, by="v_took").summary()
    assert "Constant in" in summary.as_markdown()
    assert "Constant in" not in summary.compact().as_markdown()


def test_the_compact_note_is_written_when_it_is_asked_for(data, monkeypatch):
    res, labels = mfb("y ~ treat | x1", data), {"y": "Wage"}
    with monkeypatch.context() as patch:
        patch.delattr(methods, "effect_words")
        summary = res.summary(labels=labels)
    labels["y"] = "Hours"
    assert "on Wage" in summary.compact().as_markdown()
    stored = pickle.dumps(summary)
    assert b"StudyFit" not in stored
    assert str(pickle.loads(stored).compact()) == str(summary.compact())
