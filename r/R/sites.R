# From a plan to its results, at the hospitals.

sitefit_init <- function(name) {
  said <- ask("init", list(name = one_text(name, "name")))
  message(
    "Send this card to each site's steward: ", said$card,
    "\nThey will confirm its fingerprint with you: ", said$fingerprint
  )
  invisible(said)
}

sitefit_add_sites <- function(plan, cards = NULL, consortium = NULL, fingerprint = NULL) {
  new_plan(ask("addsites", list(
    plan = real_plan_text(plan),
    cards = I(vapply(unname(as.list(cards)), one_path, "", "cards")),
    consortium = optional_text(consortium, "consortium"),
    fingerprint = optional_text(fingerprint, "fingerprint")
  )))
}

sitefit_propose <- function(plan) {
  standings <- new_standings(ask_sites("propose", plan))
  failed <- standings[standings$state == "error", ]
  if (nrow(failed) > 0) {
    reasons <- paste0("\n", failed$site, ": ", failed$note, collapse = "")
    warn(paste0("Some sites did not get the plan.", reasons), "sitefit_incomplete")
  }
  standings
}

sitefit_status <- function(plan) new_standings(ask_sites("status", plan))

sitefit_check <- function(plan, only = NULL, timeout = NULL, progress = NULL) {
  said <- ask_sites("check", plan, list(only = texts(only), timeout = timeout), progress)
  field <- function(name) as_texts(lapply(unname(said), `[[`, name))
  data.frame(
    analysis = names(said), passes = vapply(said, is.null, NA, USE.NAMES = FALSE),
    code = field("code"), site = field("site"),
    cause = field("cause"), next_step = field("next_step")
  )
}

sitefit_run <- function(plan, only = NULL, timeout = NULL, progress = NULL, final = FALSE) {
  request <- list(only = texts(only), timeout = timeout, final = true_or_null(final, "final"))
  said <- ask_sites("run", plan, request, progress, request_version = if (final) 2L else 1L)
  with_warnings(new_results(said))
}

sitefit_kept_results <- function(plan, latest = FALSE) {
  request <- list(latest = true_or_null(latest, "latest"))
  results <- new_results(ask_sites("keptresults", plan, request, request_version = 2L))
  for (note in attr(results, "notes")) message(note)
  with_warnings(results)
}

# A choice that is off is not sent, since an older command would not know it.
true_or_null <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) {
    wrong_argument(paste0("`", name, "` is not TRUE or FALSE."), "Give one of the two.")
  }
  if (value) TRUE
}

ask_sites <- function(call, plan, request = list(), progress = FALSE, request_version = 1L) {
  request <- c(list(plan = plan_text(plan)), request)
  ask(call, request, local_home(plan), shows_progress(progress), request_version)
}

new_standings <- function(said) {
  data.frame(
    site = as_texts(said$site), state = as_texts(said$state),
    expires = .POSIXct(as_vector(said$expires)), note = as_texts(said$note),
    follow_ups_left = as.integer(as_vector(said[["follow_ups_left"]] %||% list(NULL)))
  )
}
