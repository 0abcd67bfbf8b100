# All computing is done by the `sitefit` command. A request goes to it as one line of JSON on a
# pipe, so that no shell sees it and no file holds its rows. It answers in lines of JSON.

how_to_get <- paste(
  "Install it with Python 3.11 or later: in sitefit's checkout, run pip install \".[all]\".",
  "If it is not on R's PATH, give its place with options(sitefit.command = \"PATH\")."
)

find_command <- function() {
  named <- getOption("sitefit.command", Sys.getenv("SITEFIT_COMMAND"))
  named <- one_text(named, "sitefit.command")
  path <- if (nzchar(named)) path.expand(named) else unname(Sys.which("sitefit"))
  if (!nzchar(path) || dir.exists(path) || file.access(path, 1) != 0) {
    place <- if (nzchar(named)) paste("at", quoted(named)) else "on R's PATH"
    no_command(paste0("There is no `sitefit` command ", place, "."))
  }
  file.path(normalizePath(dirname(path)), basename(path))
}

no_command <- function(cause) {
  stop(new_error(cause, how_to_get, c("sitefit_command_missing", "sitefit_setup_error")))
}

too_old <- function(purpose = "this R package", otherwise = how_to_get) {
  new_error(
    paste0("The command ", quoted(find_command()), " is too old for ", purpose, "."),
    paste("Upgrade it from the checkout that this package came from.", otherwise),
    c("sitefit_command_too_old", "sitefit_setup_error")
  )
}

# The folders that R's start-up script puts first in LD_LIBRARY_PATH.
library_folders_of_r <- function() {
  script <- file.path(paste0(R.home("etc"), Sys.getenv("R_ARCH")), "ldpaths")
  if (!file.exists(script)) return(character())
  line <- "unset LD_LIBRARY_PATH; . \"$0\"; printf %s \"$LD_LIBRARY_PATH\""
  said <- processx::run("/bin/sh", c("-c", line, script), error_on_status = FALSE)
  strsplit(said$stdout, ":", fixed = TRUE)[[1]]
}

# LD_LIBRARY_PATH as it was before R started, or NULL if it was not set. R's folders often include
# the system's. A Python that was built apart from the system's, as by pyenv, would load the
# system's libpython from there in place of its own, and then fail to import its modules.
library_path_before_r <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  added <- if (length(folders) > 0) library_folders_of_r()
  # An R that was started by another R has added them once more.
  times <- max(1, sum(folders %in% added[1]))
  for (folder in rep(added, times)) {
    folders <- folders[seq_along(folders) != match(folder, folders, nomatch = 0)]
  }
  if (length(folders) > 0) paste(folders, collapse = ":")
}

command_environment <- function(home) {
  own <- c(
    PYTHONIOENCODING = "utf-8", SITEFIT_HOME = home, LD_LIBRARY_PATH = library_path_before_r()
  )
  inherited <- unclass(Sys.getenv())
  c(inherited[!names(inherited) %in% c(names(own), "LD_LIBRARY_PATH")], own)
}

start_command <- function(arguments, home = NULL, ...) {
  command <- find_command()
  environment <- command_environment(home)
  tryCatch(
    processx::process$new(
      command, arguments,
      env = environment, encoding = "UTF-8", windows_hide_window = TRUE, ...
    ),
    error = function(error) no_command(paste("The command", quoted(command), "does not start."))
  )
}

sitefit_command <- function(...) {
  arguments <- c(character(), ...)
  if (anyNA(arguments) || !is.character(arguments) || any(nzchar(names(arguments)))) {
    wrong_argument(
      "The command's arguments are not all plain text.",
      "Give them as in sitefit_command(\"status\", \"plan.toml\")."
    )
  }
  process <- start_command(arguments, stdout = "|", stderr = "2>&1")
  on.exit(end_command(process, process$interrupt))
  lines <- character()
  while (process$is_incomplete_output()) {
    process$poll_io(200)
    new <- process$read_output_lines()
    writeLines(new)
    lines <- c(lines, new)
  }
  process$wait()
  if (process$get_exit_status() != 0) {
    said <- sub("^Error: ", "", grep("^Error: ", lines, value = TRUE))
    stop(new_error(c(said, "The command failed. Its output says why.")[1]))
  }
  invisible(lines)
}

ask <- function(call, request, home = NULL, progress = FALSE, request_version = 1L) {
  line <- request_line(call, request, request_version)
  session <- open_session(home)
  on.exit(close_session(session))
  answer <- converse(session, line, progress)
  session$process$wait(5000)
  answer
}

# A command refuses a version of the requests that is newer than its own. So each request has the
# oldest version that can say what it needs.
request_line <- function(call, request, request_version = 1L) {
  request <- c(list(version = request_version, call = call), without_nulls(request))
  # 17 digits give every double back exactly.
  json <- jsonlite::toJSON(
    request,
    auto_unbox = TRUE, digits = I(17), na = "null", null = "null", json_verbatim = TRUE
  )
  c(charToRaw(enc2utf8(json)), charToRaw("\n"))
}

open_session <- function(home = NULL) {
  log <- tempfile("sitefit-log-")
  list(process = start_command("for-r", home, stdin = "|", stdout = "|", stderr = log), log = log)
}

# A hang-up makes the command close its run at the sites, and delete any local sites.
close_session <- function(session) {
  on.exit(unlink(session$log))
  end_command(session$process, function() close(session$process$get_input_connection()))
}

end_command <- function(process, ask_to_end) {
  on.exit(process$kill())
  if (process$is_alive()) {
    ask_to_end()
    process$wait(20000)
  }
}

converse <- function(session, line, progress) {
  if (!isTRUE(progress) && !isFALSE(progress)) {
    wrong_argument("`progress` is not TRUE or FALSE.", "Give one of the two.")
  }
  show <- if (progress) progress_display() else function(...) NULL
  on.exit(show(""))
  send(session$process, line)
  while (session$process$is_incomplete_output()) {
    session$process$poll_io(200)
    for (text in grep("^[{]\"", session$process$read_output_lines(), value = TRUE)) {
      said <- jsonlite::parse_json(text)
      switch(names(said),
        round = show(said$round, is_passing = TRUE),
        progress = show(said$progress),
        warning = warn(said$warning),
        note = message(said$note),
        answer = return(said$answer),
        error = stop(if (said$error$code == "too-old") too_old() else as_error(said$error))
      )
    }
  }
  stop(why_silent(session))
}

send <- function(process, bytes, most = 65536) {
  sent <- 0
  while (sent < length(bytes) && process$is_alive()) {
    part <- bytes[seq(sent + 1, min(sent + most, length(bytes)))]
    left <- tryCatch(process$write_input(part), error = function(error) part)
    sent <- sent + length(part) - length(left)
    if (length(left) > 0) Sys.sleep(0.001)
  }
}

why_silent <- function(session) {
  session$process$wait(5000)
  log <- readLines(session$log, warn = FALSE, encoding = "UTF-8")
  if (any(grepl("No such command", log, fixed = TRUE, useBytes = TRUE))) return(too_old())
  new_error(
    paste0(
      "The command ", quoted(find_command()), " ended with no answer, and status ",
      session$process$get_exit_status(), ". ", encodeString(utils::tail(c("", log), 1))
    ),
    "Check that it runs in a terminal, and that there is memory to spare."
  )
}

# The line with the states of a plan's analyses is written over by the next line. It is shown only
# where someone watches, and is cut to the console's width, since a wrapped line cannot be erased.
progress_display <- function() {
  width <- 0
  function(text, is_passing = FALSE) {
    if (is_passing && !is_watched()) return()
    if (is_passing) text <- strtrim(text, getOption("width") - 1)
    blank <- if (width > 0) paste0("\r", strrep(" ", width), "\r")
    width <<- if (is_passing) nchar(text, "width") else 0
    line <- paste0(blank, text, if (nzchar(text) && !is_passing) "\n")
    classes <- c("sitefit_progress", "message", "condition")
    if (nzchar(line)) message(structure(list(message = line, call = NULL), class = classes))
  }
}

is_watched <- function() interactive() || isatty(stderr())

shows_progress <- function(progress) progress %||% getOption("sitefit.progress", is_watched())
