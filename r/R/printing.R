# A result has these tables only if an option asked for them, so even print() shows them.
asked_for <- c(
  "effects", "comparison", "contrasts", "shape", "ph_test", "heterogeneity", "restricted_mean",
  "rates"
)

print.sitefit_model <- function(x, digits = NULL, ...) {
  print_result(summary(x), digits, is_brief = TRUE, ...)
  invisible(x)
}

print.sitefit_frame <- function(x, ...) {
  print_table(as.data.frame(x), is_rounded(parts_of(x)$values), ...)
  if (any(x[["hidden"]])) writeLines("Where `hidden` is TRUE, an NA stands for a withheld entry.")
  tables <- parts_of(x)$tables
  for (table in tables[names(tables) %in% asked_for]) {
    writeLines(c("", attr(table, "title")))
    print_table(table, is_rounded(parts_of(x)$values), row.names = FALSE)
  }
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

print.summary.sitefit_result <- function(x, digits = NULL, ...) {
  print_result(x, digits, is_brief = FALSE, ...)
  invisible(x)
}

# With the columns of summary.coxph() or summary.glm(), by whose names people pick them.
coefficient_matrix <- function(x) {
  letter <- if (is.null(test_df(x))) "z" else "t"
  table <- cbind(coef(x), value_of(x, "se"), value_of(x, "statistic"), value_of(x, "p"))
  names <- c("Estimate", "Std. Error", paste(letter, "value"))
  if (is_hazard_model(x)) {
    table <- cbind(table[, 1, drop = FALSE], ratios(x), table[, -1, drop = FALSE])
    names <- c("coef", "exp(coef)", if (value_of(x, "robust")) "robust se" else "se(coef)", letter)
  }
  colnames(table) <- c(names, paste0("Pr(>|", letter, "|)"))
  table
}

print_result <- function(x, digits, is_brief, ...) {
  rounded <- is_rounded(x$values)
  if (!rounded) digits <- digits %||% max(3, getOption("digits") - 3)
  sites <- length(x$sites)
  writeLines(encodeString(c(
    paste0(x$name, ": ", x$method, " across ", sites, if (sites == 1) " site" else " sites"),
    if (nzchar(x$formula)) x$formula,
    if (nzchar(x$subset)) paste("Where", x$subset)
  )))
  tables <- if (is_brief) x$tables[c(1, which(names(x$tables) %in% asked_for))] else x$tables
  if (is.matrix(x[["coefficients"]])) {
    cat("\n")
    (if (rounded) print_rounded_coefficients else print_coefficients)(x$coefficients, digits, ...)
    # Of the main table, only the ratios and intervals are yet to be shown.
    main <- tables[[1]]
    is_new <- !names(main) %in% c("coef", "se", "z", "t", "p")
    tables[[1]] <- if (!is_brief) structure(main[is_new], title = attr(main, "title"))
  }
  for (table in tables) {
    writeLines(c("", attr(table, "title")))
    print_table(table, rounded, digits = digits, row.names = FALSE)
  }
  has_steps <- length(x$values[["rounding"]]) > 0
  legend <- c(x$legend, if (has_steps) "The step of each rounded number is in $values$rounding.")
  writeLines(c("", x$headline, if (!is_brief) legend, sprintf("Warning: %s", x$warnings)))
}

print_table <- function(table, rounded, digits = NULL, ...) {
  if (rounded) table[] <- lapply(table, function(e) if (is.numeric(e)) unpadded(e, digits) else e)
  print(table, digits = digits, ...)
}

print_coefficients <- function(table, digits, ...) {
  last <- ncol(table)
  stats::printCoefmat(
    table, digits,
    cs.ind = c(1, last - 2), tst.ind = last - 1, P.values = TRUE, has.Pvalue = TRUE, ...
  )
}

# It looks as printCoefmat() would print it, which cannot leave out the zeros that pad a column.
print_rounded_coefficients <- function(table, digits, ...) {
  texts <- table
  texts[] <- apply(table, 2, unpadded, digits)
  p <- table[, ncol(table)]
  texts[which(p < 2e-16), ncol(table)] <- "<2e-16"
  stars <- stats::symnum(
    p, c(0, 0.001, 0.01, 0.05, 0.1, 1), c("***", "**", "*", ".", " "),
    corr = FALSE, na = FALSE
  )
  wants_stars <- list(...)[["signif.stars"]] %||% getOption("show.signif.stars")
  has_stars <- isTRUE(wants_stars) && any(p < 0.1, na.rm = TRUE)
  print(cbind(texts, if (has_stars) format(stars)), quote = FALSE, right = TRUE)
  if (has_stars) writeLines(c("---", paste("Signif. codes: ", attr(stars, "legend"))))
}
