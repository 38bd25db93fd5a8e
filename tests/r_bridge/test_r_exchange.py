"""Data and results between R and Python, and our statistics against R's."""

import datetime
import io
import os

import numpy as np
import pandas as pd
import pytest

import r_bridge
from pymfb import match, mfb
from tests.r import need, rscript


def numbers(printed):
    return np.loadtxt(io.StringIO(printed))


def test_matched_data_arrives_with_its_types_and_gaps(data, tmp_path):
    need()
    cycle = lambda *values: list(values) * 100  # noqa: E731
    data = data.assign(
        **{
            "f": pd.Categorical(cycle("lo", "hi", None), ["lo", "mid", "hi"], ordered=True),
            "codes": pd.Categorical(cycle(3, 1, None)),
            "count": pd.array(cycle(1, None, 2), dtype="Int64"),
            "big": pd.array(cycle(2**40, None, 2), dtype="Int64"),
            "flag": pd.array(cycle(True, None, False), dtype="boolean"),
            "real": cycle(0.5, np.nan, 1),
            "day": cycle(datetime.date(2020, 1, 2), None, datetime.date(2021, 1, 2)),
            "when": pd.to_datetime(cycle("2020-01-02 03:00", None, "2021-01-02 03:00")),
            'a"); stop("é': cycle("NA", None, "stop('x')"),
        }
    )
    design, before = match("~ treat | x1", data, method="cardinality"), dict(os.environ)
    r_bridge.write_rds(design, tmp_path / "m.rds")
    assert os.environ.get("LD_LIBRARY_PATH") == before.get("LD_LIBRARY_PATH")
    expected = design.matched_data()
    printed = rscript(
        """
        d <- readRDS(args[1])
        stopifnot(
          identical(levels(d$f), c("lo", "mid", "hi")), is.ordered(d$f), is.factor(d$codes),
          is.integer(d$count), max(d$big, na.rm = TRUE) == 2^40, is.logical(d$flag),
          !any(is.nan(d$real)), min(d$day, na.rm = TRUE) == as.Date("2020-01-02"),
          format(min(d$when, na.rm = TRUE)) == "2020-01-02 03:00:00",
          "NA" %in% d[['a"); stop("é']], all(table(d$matched_set) == 2)
        )
        cat(colSums(is.na(d)), sum(as.numeric(rownames(d))), sum(d$weights))
        """,
        tmp_path / "m.rds",
    )
    assert numbers(printed).tolist() == [*expected.isna().sum(), sum(expected.index), len(expected)]
    assert r_bridge.to_r(design).nrow == len(expected)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_balance_statistics_equal_matchits(data, tmp_path, estimand):
    need("MatchIt")
    scale = "treated" if estimand == "ATT" else "pooled"
    design = match("~ treat | x1 + age", data, estimand=estimand, scale=scale, tol=0.05)
    data.assign(w=design.weights).to_csv(tmp_path / "d.csv")
    printed = rscript(
        """
        d <- read.csv(args[1])
        m <- MatchIt::matchit(treat ~ x1 + age + x3, d, method = NULL, estimand = args[2])
        m$weights <- d$w
        m$info$method <- "cardinality"
        s <- summary(m)
        wanted <- c("Std. Mean Diff.", "Var. Ratio", "eCDF Max")
        rows <- c("x1", "age", "x3")
        cat(sprintf("%.12g", c(t(cbind(s$sum.all[rows, wanted], s$sum.matched[rows, wanted])))))
        cat("", sprintf("%.12g", s$nn["Matched (ESS)", c("Treated", "Control")]))
        """,
        tmp_path / "d.csv",
        estimand,
    )
    table = design.balance_table("x3").filter(regex="std_diff|var_ratio|ks")
    sizes = design.estimate("y").tidy()[["ess_treated", "ess_control"]]
    assert numbers(printed) == pytest.approx([*table.to_numpy().ravel(), *sizes.iloc[0]])


def test_poly_and_the_adjusted_error_equal_rs(data, tmp_path):
    need("sandwich")
    data.to_csv(tmp_path / "d.csv")
    poly = rscript('cat(sprintf("%.15g", poly(read.csv(args[1])$age, 4)))', tmp_path / "d.csv")
    basis = match("~ treat | poly(age, 4)", data).basis
    assert numbers(poly) == pytest.approx(basis.to_numpy().ravel(order="F"), abs=1e-12)

    res = mfb("y ~ treat | x1", data, method="profile", target={"x1": 0}, adjust=True, tol=0.1)
    r_bridge.write_rds(res, tmp_path / "m.rds")
    printed = rscript(
        """
        fit <- lm(y ~ treat * x1, readRDS(args[1]), weights = weights)
        cat(sprintf("%.12g", c(coef(fit)[2], sqrt(sandwich::vcovHC(fit, "HC3")[2, 2]))))
        """,
        tmp_path / "m.rds",
    )
    assert numbers(printed) == pytest.approx([*res.params, *res.bse])


def test_mfb_in_r_gives_pythons_result(data, tmp_path):
    need("reticulate")
    data = data.assign(married=data["married"] == 1).astype({"age": "Int64", "married": "boolean"})
    data.loc[0, "age"] = data.loc[1, "region"] = data.loc[2, "married"] = None
    data.to_csv(tmp_path / "d.csv", index=False)
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        d <- read.csv(args[1], stringsAsFactors = TRUE, na.strings = "")
        d$married <- d$married == "True"
        said <- NULL
        fit <- withCallingHandlers(
          mfb(y ~ treat | poly(x1, 3) + I(age^2) + region + married, d,
              estimand = "ATT", ratio = 20, tol = c(region = 0.05)),
          warning = function(w) { said <<- conditionMessage(w); invokeRestart("muffleWarning") }
        )
        stopifnot(
          grepl("We dropped 3 of 300", said), names(coef(fit)) == "treat",
          identical(which(is.na(weights(fit))), 1:3),
          any(grepl("M = 20", capture.output(print(fit)))),
          any(grepl("^  west", capture.output(summary(fit)))),
          tryCatch(mfb(y ~ treat | agee, d), FormulaError = function(e) grepl("age", e$message)),
          mfb(y ~ treat | x1, d, method = "profile", target = d[1:50, ])$status == "optimal"
        )
        found <- c(coef(fit), vcov(fit), confint(fit, level = 0.9), weights(fit)[-(1:3)])
        cat(sprintf("%.12g", found))
        """,
        tmp_path / "d.csv",
    )
    formula = "y ~ treat | poly(x1, 3) + I(age^2) + region + married"
    res = mfb(formula, data, estimand="ATT", ratio=20, tol={"region": 0.05})
    expected = [*res.params, *res.bse**2, *res.conf_int(0.1).iloc[0], *res.design.weights]
    assert numbers(printed) == pytest.approx(expected)


def test_far_dates_and_zones_reach_r(data, tmp_path):
    need()
    last, zoned = datetime.date.max, pd.Timestamp("2020-07-01 23:30", tz="Asia/Tokyo")
    data = data.assign(
        day=[last, None] * 150,
        arrow_day=pd.array([last, None] * 150, dtype="date32[pyarrow]"),
        stamp=np.array([last, "NaT"] * 150, dtype="datetime64[s]"),
        boxed=pd.Series([datetime.datetime(9999, 12, 31), None] * 150, dtype=object),
        zoned=zoned,
        arrow_zoned=pd.array([zoned] * 300, dtype="timestamp[us, tz=Asia/Tokyo][pyarrow]"),
        long=pd.Series([datetime.timedelta(10**6), None] * 150, dtype=object),
    )
    r_bridge.write_rds(match("~ treat | x1", data), tmp_path / "m.rds")
    printed = rscript(
        """
        d <- na.omit(readRDS(args[1]))[1, ]
        for (x in d[c("day", "arrow_day", "stamp", "boxed", "zoned", "arrow_zoned")])
          writeLines(format(x, "%Y-%m-%d %H:%M"))
        writeLines(sprintf("%.0f", as.numeric(d$long, units = "days")))
        """,
        tmp_path / "m.rds",
    )
    assert printed.splitlines() == ["9999-12-31 00:00"] * 4 + ["2020-07-01 23:30"] * 2 + ["1000000"]


def test_rs_dates_and_durations_arrive_as_such():
    need("reticulate")
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        Sys.setenv(TZ = "America/New_York")
        reticulate::py_run_string(paste(sep = "\\n",
          "import pymfb",
          "def show(formula, frame): raise pymfb.DataError(frame.T.to_csv(header=False))",
          "pymfb.mfb = show"
        ))
        when <- c("2020-07-01 23:30:00.5", NA)
        d <- data.frame(
          day = as.Date(c("9999-12-31", NA)), zoned = as.POSIXct(when, tz = "Asia/Tokyo"),
          local = as.POSIXct(when), unnamed = as.POSIXct(when, tz = "XYZ+3"),
          wait = as.difftime(c(1.5, NA), units = "weeks")
        )
        d$parts <- as.POSIXlt(when, tz = "UTC")
        cat(tryCatch(mfb(y ~ t | day, d), DataError = conditionMessage))
        """
    )
    assert printed.splitlines() == [
        "day,9999-12-31 00:00:00,",
        "zoned,2020-07-01 23:30:00.500000+09:00,",
        "local,2020-07-01 23:30:00.500000-04:00,",
        "unnamed,2020-07-01 23:30:00.500000,",
        "wait,10 days 12:00:00,",
        "parts,2020-07-01 23:30:00.500000+00:00,",
    ]


def test_mfb_in_r_takes_a_censored_outcome(tmp_path):
    need("reticulate", "survival")
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        lung <- transform(survival::lung, female = sex == 2)
        write.csv(lung, args[1])
        fit <- suppressWarnings(mfb(Surv(time, status) ~ female | age, lung, horizon = 365))
        cat(sprintf("%.12g", c(coef(fit), confint(fit))))
        """,
        tmp_path / "lung.csv",
    )
    res = mfb("Surv(time, status) ~ female | age", pd.read_csv(tmp_path / "lung.csv"), horizon=365)
    assert numbers(printed) == pytest.approx([*res.params, *res.conf_int().iloc[0]], rel=1e-3)


def test_rs_doubles_serve_as_whole_numbers(data, tmp_path):
    need("reticulate")
    data.to_csv(tmp_path / "d.csv", index=False)
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        d <- read.csv(args[1])
        size <- function(fine) {
          mfb(y ~ treat | x1, d, method = "cardinality", fine = fine, ratio = 2, seed = 7,
              treated = 1)$objective
        }
        cat(size(c(region = 3, married = 0)), size(list(region = 3, married = 0L)), "")
        cat(tryCatch(size(c(region = 2.5)), OptionError = function(e) "refused"))
        """,
        tmp_path / "d.csv",
    )
    fine = {"region": 3, "married": 0}
    res = mfb("y ~ treat | x1", data, method="cardinality", fine=fine, ratio=2, seed=7)
    assert printed.split() == [str(res.design.objective)] * 2 + ["refused"]


def test_each_effect_has_its_own_degrees_of_freedom_in_r(data, tmp_path):
    need("reticulate")
    data = data.assign(school=np.where(data["married"], data.index % 50, 50 + data.index % 5))
    data.to_csv(tmp_path / "d.csv", index=False)
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        fit <- suppressWarnings(
          mfb(y ~ treat | x1, read.csv(args[1]), by = "married",
              cov_type = "cluster", groups = "school")
        )
        cat(sprintf("%.12g", t(confint(fit))))
        """,
        tmp_path / "d.csv",
    )
    res = mfb("y ~ treat | x1", data, by="married", cov_type="cluster", groups="school")
    assert res.tidy()["df"].max() > 3 * res.tidy()["df"].min()
    assert numbers(printed) == pytest.approx(res.conf_int().to_numpy().ravel())


def test_the_result_answers_rs_generics_and_takes_rs_spellings(data, tmp_path):
    need("reticulate", "generics")
    data = data.assign(school=np.arange(300) % 40, w=1 + np.arange(300) % 2)
    data.to_csv(tmp_path / "d.csv", index=False)
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        d <- read.csv(args[1])
        first <- mfb(y ~ treat | x2, d, ratio = "entropy", tol = 0.5, cluster = ~school)
        fit <- update(first, . ~ . | . + poly(x1, 2), tol = NULL,
                      s.weights = ~ I(2 * w), exact = ~married)
        w <- school <- "x2"
        bare <- update(fit, s.weights = NULL, weights = w, exact = married)
        named <- mfb(y ~ treat | x1, d, exact = NULL, groups = school)
        glanced <- generics::glance(fit)
        stopifnot(
          all.equal(coef(bare), coef(fit), 1e-6), grepl("x2", named$summary),
          glanced$n.matched == sum(weights(fit) > 0), glanced$max.imbalance < 0.02
        )
        tidied <- generics::tidy(fit, conf.int = TRUE)
        stopifnot(
          "bias" %in% first$cautions$code, nrow(fit$cautions) == generics::glance(fit)$n.cautions,
          grepl("We ", fit$methods), tidied$p.value == coef(summary(fit))[, "Pr(>|t|)"]
        )
        cat(sprintf("%.12g", c(nobs(fit), unlist(tidied[-1]))))
        """,
        tmp_path / "d.csv",
    )
    options = {"groups": "school", "sampling_weights": "w", "exact": "married"}
    res = mfb("y ~ treat | x2 + poly(x1, 2)", data, ratio="entropy", **options)
    row = res.tidy().loc[
        0, ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    ]
    assert numbers(printed) == pytest.approx([300, *row], rel=1e-6)


@pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
def test_the_rows_and_their_weights_give_our_estimate_in_lm(data, tmp_path):
    need()
    kinds = [
        {},
        {"estimand": "ATT", "ratio": "entropy"},
        {"estimand": "ATC", "ratio": "efficient", "sampling_weights": "age"},
        {"estimand": "ATO"},
        {"estimand": "ATT", "ratio": 1, "distance": "mahalanobis"},
        {"estimand": "ATT", "exact": "married"},
        {"method": "cardinality"},
        {"method": "profile"},
        {"target": data[::3]},
    ]
    fits = [mfb("y ~ treat | x1 + x2", data, **options) for options in kinds]
    paths = [tmp_path / f"{k}.rds" for k in range(len(fits))]
    for res, path in zip(fits, paths, strict=True):
        r_bridge.write_rds(res, path)
    code = """
        fit <- function(path) coef(lm(y ~ treat, readRDS(path), weights = weights))[[2]]
        cat(sprintf("%.12g", sapply(args, fit)))
    """
    assert numbers(rscript(code, *paths)) == pytest.approx([res.params.iloc[0] for res in fits])
