# Trying a plan on one's own rows, with a site on this machine for each data frame.

sitefit_dry_run <- function(plan, data, only = NULL, policy = "standard", waive = NULL,
                            mapping = NULL, read_settings = NULL, progress = NULL) {
  request <- own_rows_request(plan, data, policy, waive, mapping, read_settings)
  said <- ask("dryrun", c(request, list(only = texts(only))), progress = shows_progress(progress))
  with_warnings(new_results(said))
}

sitefit_local_sites <- function(plan, data, policy = "standard", waive = NULL, mapping = NULL,
                                read_settings = NULL, progress = NULL) {
  request <- own_rows_request(plan, data, policy, waive, mapping, read_settings)
  line <- request_line("localsites", request)
  session <- open_session()
  on.exit(close_session(session))
  said <- converse(session, line, shows_progress(progress))
  on.exit()
  sites <- new_plan(said)
  # An environment, so that every copy of the plan knows when its sites have been closed.
  attr(sites, "running") <- running_sites(session, said$home)
  structure(sites, class = c("sitefit_local_sites", class(sites)))
}

# Made apart, so that the finaliser holds on to no rows.
running_sites <- function(session, home) {
  running <- list2env(list(session = session, home = home), parent = emptyenv())
  reg.finalizer(running, stop_sites, onexit = TRUE)
  running
}

stop_sites <- function(running) {
  session <- running$session
  running$session <- NULL
  if (!is.null(session)) close_session(session)
}

close.sitefit_local_sites <- function(con, ...) {
  stop_sites(attr(con, "running"))
  invisible()
}

# The folder of the master that local sites know. Real sites know the user's own.
local_home <- function(plan) {
  running <- attr(plan, "running")
  if (!is.null(running) && (is.null(running$session) || !dir.exists(running$home))) {
    wrong_argument("These local sites have stopped.", "Start them with sitefit_local_sites().")
  }
  running$home
}

own_rows_request <- function(plan, data, policy, waive, mapping, read_settings) {
  is_list <- (is.list(data) && !is.data.frame(data)) || is.character(data)
  if (!is_list || length(data) == 0 || !has_names(data)) {
    wrong_argument(
      "`data` is not a list with a data frame for each site, by name.",
      "Give list(north = north, river = river), or split(rows, rows$hospital)."
    )
  }
  source_of <- function(name, rows) {
    what <- paste("The data of", quoted(name))
    list(name, if (is.character(rows)) one_path(rows, name) else pack_frame(rows, what))
  }
  list(
    plan = plan_text(plan),
    sources = unname(Map(source_of, sound_text(names(data)), data)),
    policy = one_path(policy, "policy"),
    waive = texts(waive),
    mapping = list_or_path(mapping, "mapping"),
    read_settings = as_plain(read_settings, "read_settings", keeps_names = TRUE)
  )
}
