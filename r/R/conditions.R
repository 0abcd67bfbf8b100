error_classes <- c(
  StudyError = "sitefit_study_error",
  DataError = "sitefit_data_error",
  SetupError = "sitefit_setup_error",
  SiteRefused = "sitefit_refused",
  SiteUnavailable = "sitefit_unavailable",
  ProtocolError = "sitefit_protocol_error",
  FitError = "sitefit_fit_error"
)

# It has no call, since a call may hold rows.
new_error <- function(cause, next_step = "", class = NULL, site = "", code = "") {
  where <- if (nzchar(site)) paste0("Site ", site, ": ")
  errorCondition(
    paste0(where, cause, if (nzchar(next_step)) "\n", next_step),
    cause = cause, next_step = next_step, site = site, code = code,
    class = c(class, "sitefit_error")
  )
}

as_error <- function(said) {
  class <- unname(error_classes[names(error_classes) == said$kind])
  # In a dry run, a rule is applied as the rows are read.
  if (said$kind == "DataError" && nzchar(said$code)) class <- c("sitefit_refused", class)
  new_error(said$cause, said$next_step, class, said$site, said$code)
}

wrong_argument <- function(cause, next_step) {
  stop(new_error(cause, next_step, "sitefit_setup_error"))
}

wrong_plan <- function(cause, next_step) {
  stop(new_error(cause, next_step, "sitefit_study_error"))
}

warn <- function(text, class = NULL) {
  warning(warningCondition(text, class = c(class, "sitefit_warning")))
}

# R's own methods take arguments that these cannot honour, and to ignore one would mislead.
refuse_others <- function(...) {
  if (...length() > 0) {
    name <- ...names()[1]
    what <- if (isTRUE(nzchar(name, keepNA = TRUE))) paste0("`", name, "`") else "further"
    wrong_argument(paste("This takes no", what, "argument."), "Leave it out.")
  }
}

quoted <- function(text) encodeString(text, quote = "\"")
