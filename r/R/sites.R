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

sitefit_run <- function(plan, only = NULL, timeout = NULL, progress = NULL) {
  said <- ask_sites("run", plan, list(only = texts(only), timeout = timeout), progress)
  with_warnings(new_results(said))
}

ask_sites <- function(call, plan, request = list(), progress = FALSE) {
  request <- c(list(plan = plan_text(plan)), request)
  ask(call, request, local_home(plan), shows_progress(progress))
}

new_standings <- function(said) {
  data.frame(
    site = as_texts(said$site), state = as_texts(said$state),
    expires = .POSIXct(as_vector(said$expires)), note = as_texts(said$note)
  )
}
