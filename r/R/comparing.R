# R's usual ways to compare, change and check a model. The sites must do each, so these give what
# the result already has, or else say what to ask for.

anova.sitefit_result <- function(object, ..., test = NULL) {
  others <- list(...)
  if (!all(vapply(others, inherits, NA, "sitefit_result"))) refuse_others(...)
  if (length(others) == 0) return(tests_of_terms(object))
  fits <- c(list(object), others)
  names <- vapply(fits, function(each) parts_of(each)$name, "")
  for (fit in fits) {
    found <- value_of(fit, "comparison")
    if (length(fits) == 2 && isTRUE(found$against %in% names)) {
      heading <- c(
        paste0(if (found$test == "Wald") "Wald's" else "Likelihood-ratio", " test"),
        paste0(parts_of(fit)$name, " against ", found$against, ", on the rows of the former\n")
      )
      return(anova_table(list(found), parts_of(fit)$name, heading))
    }
  }
  wrong_argument(
    "The sites have not compared these models, whose rows may differ.",
    paste0(
      "Ask for the larger one again with compare = ", quoted(names[1]), ", where that is the name ",
      "of the smaller one in the plan. Then give anova() those two."
    )
  )
}

# Wald's test of each term beside all the others, as car::Anova() gives it.
tests_of_terms <- function(x) {
  if (!has_tests(x)) lacks(x, "tests of its terms")
  columns <- parts_of(x)$traits$columns_of_terms %||% lacks(x, "tests of its terms")
  tests <- Map(function(names, term) {
    joint <- value_of(x, "term_tests")[[term]]
    if (!is.null(joint)) return(joint)
    estimates <- coef(x)[as_texts(names)]
    estimates <- estimates[!is.na(estimates)]
    if (length(estimates) < 2) {
      place <- match(names(estimates), value_of(x, "terms"))
      statistic <- value_of(x, "statistic")[place]^2
      return(list(statistic = statistic, df = length(place), p = value_of(x, "p")[place]))
    }
    statistic <- c(estimates %*% solve(vcov(x)[names(estimates), names(estimates)], estimates))
    df <- length(estimates)
    p <- stats::pf(statistic / df, df, min(test_df(x), Inf, na.rm = TRUE), lower.tail = FALSE)
    list(statistic = statistic, df = df, p = p)
  }, columns, names(columns))
  anova_table(tests, names(columns), "Wald's test of each term, beside all the others\n")
}

anova_table <- function(tests, names, heading) {
  column <- function(key) vapply(tests, function(each) as.numeric(c(each[[key]], NA)[1]), 0)
  table <- data.frame(column("df"), column("statistic"), column("p"), row.names = names)
  names(table) <- c("Df", "Chisq", "Pr(>Chisq)")
  structure(table, heading = heading, class = c("anova", "data.frame"))
}

update.sitefit_result <- function(object, formula. = NULL, ...) { # nolint
  changed <- stats::update.formula(formula(object), formula. %||% (. ~ .))
  text <- paste(trimws(deparse(changed, width.cutoff = 500)), collapse = " ")
  wrong_argument(
    "A result cannot be fitted again here, since its rows are at the sites.",
    paste0(
      "Ask for a follow-up: sitefit_fit(plan, ", quoted(parts_of(object)$method), ", ", text,
      "), with the options and `subset` that it should have."
    )
  )
}

cox.zph <- function(fit, ...) { # nolint
  if (!inherits(fit, "sitefit_result")) return(survival::cox.zph(fit, ...))
  refuse_others(...)
  if (!is_hazard_model(fit)) lacks(fit, "test of proportional hazards")
  tests <- value_of(fit, "ph_test") %||% wrong_argument(
    "The sites have not tested this model for proportional hazards.",
    "Ask for it, as in sitefit_coxph(plan, formula, ph_test = \"log\")."
  )
  found <- anova_table(tests, names(tests), NULL)
  table <- cbind(chisq = found$Chisq, df = found$Df, p = found[[3]])
  rownames(table) <- names(tests)
  structure(list(table = table), class = "sitefit_zph")
}

print.sitefit_zph <- function(x, digits = 3, ...) {
  print(signif(x$table, digits), ...)
  invisible(x)
}

plot.sitefit_zph <- function(x, ...) {
  wrong_argument(
    "Schoenfeld's residuals stay at the sites, since each belongs to one patient.",
    "To see how an effect changes, fit the model to the follow-up before and after some time."
  )
}
