# R's usual questions of a model. Each answer is the command's own, in R's shape.

is_hazard_model <- function(x) parts_of(x)$traits$is_hazard_model

has_tests <- function(x) !is.null(value_of(x, "coef")) && !is.null(value_of(x, "se"))

# Of Student's t, or NULL if the tests use the normal distribution.
test_df <- function(x) value_of(x, "df") %||% value_of(x, "df_resid")

coef.sitefit_result <- function(object, complete = TRUE, ...) {
  estimates <- parts_of(object)[["coefficients"]] %||% lacks(object, "coefficients")
  if (complete) estimates else estimates[!is.na(estimates)]
}

vcov.sitefit_result <- function(object, complete = TRUE, ...) {
  reason <- value_of(object, "withheld")[["cov"]]
  if (!is.null(reason) && has_tests(object)) {
    tables <- intersect(c("term_tests", "subgroup_effects"), names(parts_of(object)$tables))
    places <- paste0("summary(fit)$tables$", tables, collapse = " and ")
    see_also <- if (length(tables) > 0) paste0(" See also ", places, ".")
    wrong_argument(reason, paste0("confint(), tidy() and predict() work without it.", see_also))
  }
  covariance <- needed_value(object, "cov", "covariance matrix")
  estimates <- coef(object)
  dimnames(covariance) <- list(names(estimates), names(estimates))
  kept <- complete | !is.na(estimates)
  covariance[kept, kept, drop = FALSE]
}

confint.sitefit_result <- function(object, parm, level = 0.95, ...) {
  refuse_others(...)
  limits <- wald_limits(object, level, exponentiate = FALSE)
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

wald_limits <- function(x, level, exponentiate) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    wrong_argument("The level is not between 0 and 1.", "Give 0.95 for 95% intervals.")
  }
  if (!has_tests(x)) lacks(x, "standard errors")
  tail <- (1 - level) / 2
  reach <- -stats::qt(tail, test_df(x) %||% Inf) * value_of(x, "se")
  steps <- pmax(steps_of(x, "coef"), -stats::qnorm(tail) * steps_of(x, "se"), na.rm = TRUE)
  limits <- on_scale(cbind(coef(x) - reach, coef(x) + reach), steps, exponentiate)
  percent <- format(100 * c(tail, 1 - tail), trim = TRUE, scientific = FALSE, digits = 3)
  colnames(limits) <- paste(percent, "%")
  limits
}

ratios <- function(x) on_scale(coef(x), steps_of(x, "coef"), exponentiate = TRUE)

# As for coxph(), a hazard model's size is its events.
nobs.sitefit_result <- function(object, ...) {
  value_of(object, if (is_hazard_model(object)) "n_events" else "n")
}

logLik.sitefit_result <- function(object, ...) {
  if (!"loglik" %in% names(parts_of(object)$values)) lacks(object, "log-likelihood")
  value <- value_of(object, "loglik") %||% NA_real_
  # The AIC also counts a dispersion, thresholds and variances.
  aic <- value_of(object, "aic")
  parameters <- if (is.null(aic)) sum(!is.na(coef(object))) else round(aic / 2 + value)
  structure(value, df = parameters, nobs = nobs(object), class = "logLik")
}

deviance.sitefit_result <- function(object, ...) needed_value(object, "deviance", "deviance")

df.residual.sitefit_result <- function(object, ...) {
  if (!is.null(value_of(object, "deviance"))) nobs(object) - sum(!is.na(coef(object)))
}

# R's defaults would give NULL, or look for the variables in the session.
residuals.sitefit_result <- function(object, ...) has_no_rows()

fitted.sitefit_result <- function(object, ...) has_no_rows()

model.frame.sitefit_result <- function(formula, ...) has_no_rows()

has_no_rows <- function() {
  wrong_argument("The rows of the fit are at the sites.", "Give predict() your own as `newdata`.")
}

# A result may come from a stranger's file, so nothing in its formula is evaluated.
formula.sitefit_result <- function(x, ...) {
  text <- parts_of(x)$formula
  parsed <- tryCatch(str2lang(text), error = function(error) NULL)
  if (!is_call_of(parsed, "~")) lacks(x, "formula")
  structure(parsed, class = "formula", .Environment = globalenv())
}

predict.sitefit_result <- function(object, newdata, type = NULL, times = NULL, se.fit = FALSE, # nolint
                                   ...) {
  refuse_others(...)
  if (!isFALSE(se.fit)) {
    wrong_argument(
      "A prediction on your own rows has no standard error.",
      paste(
        "Ask the sites for what needs one: `effects` gives standardised risks, `shape` the curve",
        "of one variable, and `contrasts` the predictor of any one patient, each with its interval."
      )
    )
  }
  kinds <- prediction_kinds(object)
  if (missing(newdata)) has_no_rows()
  type <- one_text(type %||% names(kinds)[1], "type")
  if (!type %in% names(kinds)) {
    wrong_argument(
      paste0("There is no prediction of type ", quoted(type), "."),
      paste0("Use one of: ", toString(quoted(names(kinds))), ".")
    )
  }
  request <- list(
    rows = pack_frame(newdata, "`newdata`"),
    kind = if (nzchar(kinds[[type]])) kinds[[type]],
    times = as_plain(times, "times")
  )
  said <- ask("predict", c(request, saved_form(object)))
  numbers <- unpack_numbers(said$content)
  columns <- as_texts(said$names)
  if (length(columns) == 1) return(stats::setNames(numbers, row.names(newdata)))
  found <- matrix(numbers, ncol = length(columns), dimnames = list(row.names(newdata), columns))
  if (type == "class") factor(columns[max.col(found, "first")], columns) else found
}

# By R's name for each, the command's. The first is the default.
prediction_kinds <- function(x) parts_of(x)$traits$predictions %||% lacks(x, "predictions")
