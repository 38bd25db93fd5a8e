# Calls of designmatch, MatchIt and did on plain numbers. No name or value of the user's becomes code.

version_of <- function(package) {
  loads <- suppressMessages(suppressWarnings(requireNamespace(package, quietly = TRUE)))
  if (loads) as.character(utils::packageVersion(package)) else ""
}

# Evaluate `kept`, the rows that a package chose, and gather everything that the package says.
observed <- function(kept, keep_missing = FALSE) {
  said <- character()
  failure <- ""
  start <- proc.time()[["elapsed"]]
  printed <- utils::capture.output(
    rows <- withCallingHandlers(
      tryCatch(kept, error = function(e) {
        failure <<- conditionMessage(e)
        numeric()
      }),
      warning = function(w) {
        said <<- c(said, conditionMessage(w))
        invokeRestart("muffleWarning")
      },
      message = function(m) {
        said <<- c(said, conditionMessage(m))
        invokeRestart("muffleMessage")
      }
    )
  )
  list(
    rows = as.numeric(rows[keep_missing | !is.na(rows)]),
    said = paste(c(printed, said), collapse = "\n"),
    failure = failure,
    seconds = proc.time()[["elapsed"]] - start
  )
}

designmatch_solver <- function(seconds) {
  name <- if (utils::packageVersion("designmatch") >= "0.5") "highs" else "glpk"
  list(name = name, t_max = seconds, approximate = 0, round_cplex = 0, trace = 0)
}

designmatch_cardinality <- function(treated, x, tol, seconds, target = NULL, groups = NULL) {
  observed({
    fine <- if (!is.null(groups)) list(covs = groups)
    mom <- list(covs = x, tols = tol, targets = target)
    found <- designmatch::cardmatch(treated, mom, fine, solver = designmatch_solver(seconds))
    c(found$t_id, found$c_id)
  })
}

# bmatch has no calipers on a matrix, so a forbidden pair comes with a prohibitive distance.
designmatch_closest <- function(treated, distance, x, tol, ratio, size, seconds,
                                target = NULL, groups = NULL) {
  observed({
    found <- designmatch::bmatch(
      treated, distance, subset_weight = 0, n_controls = ratio, total_groups = size,
      mom = list(covs = x, tols = tol, targets = target),
      fine = if (!is.null(groups)) list(covs = groups), solver = designmatch_solver(seconds)
    )
    c(found$t_id, found$c_id)
  })
}

# Under GLPK, profmatch's ids are right only for a single group that is coded 1.
designmatch_profile <- function(x, tol, seconds, target) {
  observed({
    mom <- list(covs = x, tols = tol, targets = target)
    designmatch::profmatch(rep(1, nrow(x)), mom, solver = designmatch_solver(seconds))$id
  })
}

matchit_rows <- function(treated, x, tol, seconds, estimand, ratio) {
  data <- data.frame(treated, x)
  found <- MatchIt::matchit(
    treated ~ ., data = data, method = "cardinality", estimand = estimand, ratio = ratio,
    tols = tol, std.tols = FALSE, solver = "glpk", time = seconds
  )
  which(found$weights > 0)
}

# For the ATE, MatchIt holds each arm within half of its tolerance of the whole sample.
matchit_cardinality <- function(treated, x, tol, seconds, ratio, to_sample) {
  estimand <- if (to_sample) "ATE" else "ATT"
  observed(matchit_rows(treated, x, tol * (1 + to_sample), seconds, estimand, ratio))
}

# MatchIt takes its target from the treated, so two treated rows at the target stand for it.
matchit_profile <- function(x, tol, seconds, target) {
  observed({
    treated <- c(rep(0, nrow(x)), 1, 1)
    rows <- matchit_rows(treated, unname(rbind(x, target, target)), tol, seconds, "ATT", NA)
    rows[rows <= nrow(x)]
  })
}

# The figures are the event times, effects and standard errors, each led by the overall one's.
did_event_study <- function(y, unit, period, cohort, weight, never, anticipation, window, seconds,
                            x = NULL, cluster = NULL) {
  found <- observed({
    data <- data.frame(y, unit, period, cohort, weight)
    if (!is.null(cluster)) data$cluster <- cluster
    terms <- "1"
    if (!is.null(x)) {
      independent <- qr(scale(x))
      x <- scale(x)[, independent$pivot[seq_len(independent$rank)], drop = FALSE]
      terms <- colnames(x) <- paste0("x", seq_len(ncol(x)))
      data <- cbind(data, x)
    }
    set.seed(0)
    cells <- did::att_gt(
      "y", "period", "unit", "cohort", stats::reformulate(terms), data,
      allow_unbalanced_panel = nrow(data) < length(unique(unit)) * length(unique(period)),
      control_group = if (never) "nevertreated" else "notyettreated",
      anticipation = anticipation, weightsname = "weight", base_period = "universal",
      bstrap = !is.null(cluster), cband = FALSE, clustervars = if (!is.null(cluster)) "cluster"
    )
    simple <- did::aggte(cells, "simple", max_e = window[2], na.rm = TRUE)
    path <- did::aggte(cells, "dynamic", min_e = window[1], max_e = window[2], na.rm = TRUE)
    c(0, path$egt, simple$overall.att, path$att.egt, simple$overall.se, path$se.egt)
  }, keep_missing = TRUE)
  list(figures = found$rows, said = found$said, failure = found$failure)
}
