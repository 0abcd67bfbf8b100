# The command reads and writes every file, so that each is just what Python has.

sitefit_read <- function(path) {
  said <- ask("read", list(path = one_path(path, "path")))
  if (is.null(said[["saved"]])) new_plan(said) else new_results(said)
}

sitefit_write <- function(x, path) {
  path <- list(path = one_path(path, "path"))
  if (inherits(x, "sitefit_plan")) {
    ask("writeplan", c(path, plan = real_plan_text(x)))
  } else {
    ask("writeresults", c(path, saved_form(x)))
  }
  invisible(x)
}

sitefit_report <- function(x, path, labels = NULL, only = NULL, with_refused = FALSE) {
  request <- list(path = one_path(path, "path"), labels = list_or_path(labels, "labels"))
  choices <- list(only = texts(only), with_refused = true_or_null(with_refused, "with_refused"))
  version <- if (length(without_nulls(choices)) > 0) 2L else 1L
  invisible(as_texts(ask("report", c(request, choices, saved_form(x)), request_version = version)))
}

saved_form <- function(x) {
  saved <- attr(x, "saved", exact = TRUE)
  if (is.null(saved)) {
    wrong_argument("That is not a result of sitefit.", "Give one as it was returned.")
  }
  saved
}

list_or_path <- function(value, name) {
  if (is.character(value)) one_path(value, name) else as_plain(value, name, keeps_names = TRUE)
}
