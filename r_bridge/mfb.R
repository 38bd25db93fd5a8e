# pymfb from R. Load it with: source(reticulate::import("r_bridge")$r_script())

mfb_aliases <- c(weights = "sampling_weights", s_weights = "sampling_weights", cluster = "groups")

# Match for balance and estimate the effect, as in mfb(y ~ treat | poly(x1, 3) + x2, data).
# Further named arguments are those of pymfb.mfb; give tolerances by term as a named vector.
# The result's $cautions is a data frame, and its $methods is the methods paragraph.
mfb <- function(formula, data, ...) {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    stop('mfb() needs reticulate. Run: install.packages("reticulate")', call. = FALSE)
  }
  if (!is.data.frame(data)) stop("data must be a data frame.", call. = FALSE)

  # Plain lists with NULL for NA are the only form that every reticulate passes intact.
  plain <- function(x) {
    values <- as.list(x)
    values[is.na(x)] <- list(NULL)
    values
  }
  zone_of <- function(x) {
    zone <- c(attr(x, "tzone")[1], Sys.getenv("TZ"))
    if (any(nzchar(zone))) zone[nzchar(zone)][1] else suppressWarnings(Sys.timezone())
  }
  # Dates, times and durations cross as seconds. A zone with no standard name leaves clock times.
  timed <- function(x, name) {
    zone <- ""
    if (inherits(x, "difftime")) {
      seconds <- as.numeric(x, units = "secs")
    } else if (inherits(x, "Date")) {
      seconds <- 86400 * as.numeric(x)
    } else if ((zone <- zone_of(x)) %in% OlsonNames()) {
      seconds <- as.numeric(x)
    } else {
      zone <- ""
      clock <- as.POSIXlt(x)
      seconds <- 86400 * as.numeric(as.Date(clock)) + 3600 * clock$hour + 60 * clock$min + clock$sec
    }
    kind <- if (inherits(x, "difftime")) "duration" else "time"
    list(name = name, kind = kind, values = plain(unname(seconds)), zone = zone)
  }
  column <- function(x, name) {
    if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
    if (!is.null(dim(x)) && NCOL(x) > 1 || is.list(x)) {
      stop(sprintf("Column '%s' is a matrix or a list. Drop it or split it.", name), call. = FALSE)
    }
    if (inherits(x, c("Date", "POSIXct", "difftime"))) return(timed(x, name))
    kind <- if (is.factor(x)) "factor" else if (is.character(x) || is.logical(x)) typeof(x) else "numeric"
    values <- switch(kind, numeric = as.numeric(x), logical = as.logical(x), enc2utf8(as.character(x)))
    list(
      name = name, kind = kind, values = plain(values), ordered = is.ordered(x),
      levels = as.list(levels(x)[!is.na(levels(x))])
    )
  }
  table <- function(x) list(is_frame = TRUE, columns = unname(Map(column, x, names(x))))
  # Columns may be named by a one-sided formula, as survey and fixest take them.
  option <- function(x, name) {
    if (inherits(x, "formula")) {
      if (length(x) != 2) stop(sprintf("%s takes a one-sided formula, as in ~ region.", name), call. = FALSE)
      if (name %in% c("fine", "exact")) return(as.list(all.vars(x)))
      if (name == "groups") {
        if ("+" %in% all.names(x)) stop("There is no two-way clustering. Name one column, or cross two, as in ~ a:b.", call. = FALSE)
        return(paste(all.vars(x), collapse = ":"))
      }
      if (is.name(x[[2]])) return(all.vars(x))
      return(if (name == "censoring") deparse1(x[[2]]) else plain(eval(x[[2]], data, environment(x))))
    }
    if (is.data.frame(x)) return(table(x))
    if (is.factor(x)) x <- as.character(x)
    if (length(x) > 1 || !is.null(names(x))) plain(x) else x
  }

  # As in lm(), weights = w is the data's column. Any other option may name a column in that way,
  # unless R has a variable of the name.
  options <- eval(substitute(alist(...)))
  for (k in seq_along(options)) {
    is_column <- is.name(options[[k]]) && as.character(options[[k]]) %in% names(data)
    has_value <- function() tryCatch(!is.function(...elt(k)), error = function(e) FALSE)
    if (is_column && (identical(names(options)[k], "weights") || !has_value())) {
      options[[k]] <- as.character(options[[k]])
    } else {
      options[k] <- list(...elt(k))
    }
  }
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("Name every option, as in estimand = \"ATT\".", call. = FALSE)
  }
  if (length(options)) {  # R's spellings of names, with dots, are pymfb's with underscores.
    spelt <- chartr(".", "_", names(options))
    names(options) <- ifelse(spelt %in% names(mfb_aliases), mfb_aliases[spelt], spelt)
    if (anyDuplicated(names(options))) stop("An option is given twice.", call. = FALSE)
  }
  text <- if (is.character(formula)) formula else paste(deparse(formula, 500, control = NULL), collapse = " ")
  fit <- reticulate::import("r_bridge._from_r")$fit(text, table(data), Map(option, options, names(options)))
  if (!is.null(fit[["error"]])) stop(errorCondition(fit[["error"]], class = c(fit[["kind"]], "PymfbError")))
  for (message in fit[["warnings"]]) warning(message, call. = FALSE)

  terms <- unlist(fit[["names"]])
  weights <- rep(NA_real_, nrow(data))
  weights[unlist(fit[["rows"]])] <- unlist(fit[["weights"]])
  result <- list(
    coefficients = stats::setNames(unlist(fit[["coef"]]), terms),
    vcov = matrix(unlist(fit[["vcov"]]), length(terms), dimnames = list(terms, terms)),
    weights = weights,
    df = unlist(fit[["df"]]),
    cautions = do.call(data.frame, lapply(fit[["cautions"]], as.character)),
    call = match.call(),
    formula = text
  )
  structure(c(result, fit[c("estimand", "status", "objective", "nobs", "imbalance", "summary", "balance", "methods")]), class = "mfb")
}

print.mfb <- function(x, ...) {
  cat(x$summary, "\n", sep = "")
  invisible(x)
}

summary.mfb <- function(object, ...) {
  errors <- sqrt(diag(object$vcov))
  ratios <- object$coefficients / errors
  coefficients <- cbind(object$coefficients, errors, ratios, 2 * stats::pt(-abs(ratios), object$df))
  letter <- if (any(is.finite(object$df))) "t" else "z"
  colnames(coefficients) <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
  structure(c(object[c("summary", "balance")], list(coefficients = coefficients)), class = "summary.mfb")
}

print.summary.mfb <- function(x, ...) {
  cat(x$summary, "\n\n", x$balance, "\n", sep = "")
  invisible(x)
}

coef.mfb <- function(object, ...) object$coefficients

vcov.mfb <- function(object, ...) object$vcov

# One weight for each row of the data; NA for a row that was dropped.
weights.mfb <- function(object, ...) object$weights

confint.mfb <- function(object, parm, level = 0.95, ...) {
  tails <- c(1 - level, 1 + level) / 2
  df <- rep_len(object$df, length(object$coefficients))  # Each effect has its own.
  limits <- object$coefficients + sqrt(diag(object$vcov)) * outer(df, tails, function(df, p) stats::qt(p, df))
  dimnames(limits) <- list(names(object$coefficients), paste(format(100 * tails, trim = TRUE), "%"))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

nobs.mfb <- function(object, ...) object$nobs

formula.mfb <- function(x, ...) stats::as.formula(x$formula)

# In a new formula a dot stands for that part of the old one, as in update(fit, . ~ . | . + x3).
# Without a bar, its right side is the terms to balance.
update.mfb <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  if (!missing(formula.)) {
    has_bar <- function(side) is.call(side) && identical(side[[1]], as.name("|"))
    parts <- function(f) {
      right <- f[[length(f)]]
      left <- if (length(f) == 3) f[[2]] else quote(.)
      if (has_bar(right)) list(left, right[[2]], right[[3]]) else list(left, quote(.), right)
    }
    filled <- function(new, old) do.call(substitute, list(new, list(. = old)))
    own <- Map(filled, parts(stats::as.formula(formula.)), parts(stats::formula(object)))
    call$formula <- call("~", own[[1]], call("|", own[[2]], own[[3]]))
  }
  changes <- match.call(expand.dots = FALSE)$...
  for (name in names(changes)) call[[name]] <- changes[[name]]
  if (evaluate) eval(call, parent.frame()) else call
}

tidy.mfb <- function(x, conf.int = FALSE, conf.level = 0.95, ...) {
  table <- data.frame(names(x$coefficients), summary(x)$coefficients, row.names = NULL)
  names(table) <- c("term", "estimate", "std.error", "statistic", "p.value")
  if (conf.int) table[c("conf.low", "conf.high")] <- unname(confint(x, level = conf.level))
  table
}

glance.mfb <- function(x, ...) {
  data.frame(
    estimand = x$estimand, status = x$status, n.matched = sum(x$weights > 0, na.rm = TRUE),
    max.imbalance = x$imbalance, n.cautions = nrow(x$cautions), nobs = x$nobs
  )
}

if (requireNamespace("generics", quietly = TRUE)) {
  registerS3method("tidy", "mfb", tidy.mfb, asNamespace("generics"))
  registerS3method("glance", "mfb", glance.mfb, asNamespace("generics"))
}
