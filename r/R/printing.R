print.sitefit_model <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_result(summary(x), digits, is_brief = TRUE, ...)
  invisible(x)
}

print.sitefit_frame <- function(x, ...) {
  print(as.data.frame(x), ...)
  if (any(x[["hidden"]])) writeLines("Where `hidden` is TRUE, an NA stands for a withheld entry.")
  writeLines(c(parts_of(x)$headline, sprintf("Warning: %s", parts_of(x)$warnings)))
  invisible(x)
}

summary.sitefit_result <- function(object, ...) {
  refuse_others(...)
  parts <- parts_of(object)
  parts$charts <- NULL
  if (has_tests(object)) parts$coefficients <- coefficient_matrix(object)
  structure(parts, class = "summary.sitefit_result")
}

print.summary.sitefit_result <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_result(x, digits, is_brief = FALSE, ...)
  invisible(x)
}

# With the columns of summary.coxph() or summary.glm(), by whose names people pick them.
coefficient_matrix <- function(x) {
  letter <- if (is.null(test_df(x))) "z" else "t"
  table <- cbind(coef(x), value_of(x, "se"), value_of(x, "statistic"), value_of(x, "p"))
  names <- c("Estimate", "Std. Error", paste(letter, "value"))
  if (is_hazard_model(x)) {
    table <- cbind(table[, 1, drop = FALSE], exp(table[, 1]), table[, -1, drop = FALSE])
    names <- c("coef", "exp(coef)", if (value_of(x, "robust")) "robust se" else "se(coef)", letter)
  }
  colnames(table) <- c(names, paste0("Pr(>|", letter, "|)"))
  table
}

print_result <- function(x, digits, is_brief, ...) {
  sites <- length(x$sites)
  writeLines(encodeString(c(
    paste0(x$name, ": ", x$method, " across ", sites, if (sites == 1) " site" else " sites"),
    if (nzchar(x$formula)) x$formula,
    if (nzchar(x$subset)) paste("Where", x$subset)
  )))
  tables <- if (is_brief) x$tables[1] else x$tables
  if (is.matrix(x[["coefficients"]])) {
    cat("\n")
    last <- ncol(x$coefficients)
    stats::printCoefmat(
      x$coefficients, digits,
      cs.ind = c(1, last - 2), tst.ind = last - 1, P.values = TRUE, has.Pvalue = TRUE, ...
    )
    # Of the main table, only the ratios and intervals are yet to be shown.
    main <- tables[[1]]
    is_new <- !names(main) %in% c("coef", "se", "z", "t", "p")
    tables[[1]] <- if (!is_brief) structure(main[is_new], title = attr(main, "title"))
  }
  for (table in tables) {
    writeLines(c("", attr(table, "title")))
    print(table, digits = digits, row.names = FALSE)
  }
  writeLines(c("", x$headline, if (!is_brief) x$legend, sprintf("Warning: %s", x$warnings)))
}
