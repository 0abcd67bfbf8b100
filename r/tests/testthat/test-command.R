local_command <- function(lines, environment = parent.frame()) {
  skip_on_os("windows")
  path <- withr::local_tempfile(lines = c("#!/bin/sh", lines), .local_envir = environment)
  Sys.chmod(path, "755")
  withr::local_options(sitefit.command = path, .local_envir = environment)
}

test_that("a missing command is an error that says how to get it", {
  withr::local_envvar(SITEFIT_COMMAND = NA, PATH = tempdir())
  expect_error(one_cox(), "on R's PATH.*pip install", class = "sitefit_command_missing")
  withr::local_options(sitefit.command = tempdir())
  expect_error(sitefit_command("--version"), "pip install", class = "sitefit_command_missing")
})

test_that("the first release's command is too old, however much it is sent", {
  old <- Sys.getenv("SITEFIT_OLD_COMMAND")
  skip_if(old == "", "needs the command of sitefit 0.1 in SITEFIT_OLD_COMMAND")
  plan <- one_cox()
  withr::local_options(sitefit.command = old)
  many <- list(a = data.frame(x = numeric(1e6)))
  expect_error(sitefit_dry_run(plan, many), "old.*pip inst", class = "sitefit_command_too_old")
})

test_that("version 2 keeps the id that a command without rounding gives the plan", {
  old <- Sys.getenv("SITEFIT_COMMAND_WITHOUT_ROUNDING")
  skip_if(old == "", "needs the command of release 9030c99 in SITEFIT_COMMAND_WITHOUT_ROUNDING")
  kept <- one_cox(version = 2)
  withr::local_options(sitefit.command = old)
  expect_message(before <- one_cox(), "this plan has version 2")
  expect_identical(kept$id, before$id)
  expect_error(one_cox(version = 3), "for plans of version 3", class = "sitefit_command_too_old")
})

test_that("a command that does not know this version of the requests is too old", {
  session <- sitefit:::open_session()
  withr::defer(sitefit:::close_session(session))
  request <- charToRaw("{\"version\": 999}\n")
  expect_error(sitefit:::converse(session, request, FALSE), class = "sitefit_command_too_old")
})

test_that("a command that fails is an error with its last words", {
  expect_output(
    expect_error(sitefit_command("status", tempfile()), "^Cannot read", class = "sitefit_error")
  )
  local_command(c("echo 'No module named numpy' >&2", "exit 3"))
  expect_error(one_cox(), "status 3. No module named numpy", class = "sitefit_error")
})

test_that("a run that is broken off leaves no file", {
  left_behind <- local_temporary_folder()
  seen <- NULL
  tryCatch(
    withCallingHandlers(
      sitefit_dry_run(one_cox(), split(trial, trial$site), progress = TRUE),
      sitefit_progress = function(progress) {
        wait_until(function() any(grepl("site.toml", left_behind())))
        seen <<- left_behind()
        tools::pskill(Sys.getpid(), tools::SIGINT)
        Sys.sleep(60)
      }
    ),
    interrupt = identity
  )
  expect_match(seen, "site.toml", all = FALSE)
  expect_identical(left_behind(), character())
})

test_that("no file holds a row as text, and local sites go even if R is killed", {
  skip_on_os("windows")
  folder <- withr::local_tempdir()
  session <- rscript(TMPDIR = folder, wait = FALSE, c(
    "rows <- data.frame(y = sin(1:60), x = cos(1:60), id = paste0('PATIENT-', 1:60))",
    "plan <- sitefit_plan('t', list(one = sitefit_analysis('glm', y ~ x + cluster(id))), rows)",
    "sites <- sitefit_local_sites(plan, list(a = rows))",
    "cat('up\\n'); Sys.sleep(120)"
  ))
  withr::defer(session$kill())
  session$poll_io(60000)
  expect_identical(session$read_output_lines(), "up")
  files <- dir(folder, recursive = TRUE, full.names = TRUE, all.files = TRUE)
  expect_match(files, "snapshot", all = FALSE)
  marks <- list("PATIENT-", "0.841470984", writeBin(sin(1), raw()))
  for (file in files[file.size(files) > 0]) {
    content <- readBin(file, "raw", file.size(file))
    expect_length(unlist(lapply(marks, grepRaw, content, fixed = TRUE)), 0)
  }
  session$signal(tools::SIGKILL)
  expect_true(wait_until(function() length(dir(folder, "^sitefit-")) == 0))
})
