# R puts its own folders of libraries first in LD_LIBRARY_PATH. A Python that was built apart from
# the system's would load the system's libpython from there, in place of its own.

# The LD_LIBRARY_PATH that the command gets, in an R that was started with `before`.
path_given_to_command <- function(before) {
  skip_on_os(c("windows", "mac"))
  command <- withr::local_tempfile(lines = c("#!/bin/sh", "echo \"${LD_LIBRARY_PATH-unset}\""))
  Sys.chmod(command, "755")
  said <- rscript(SITEFIT_COMMAND = command, c(
    sprintf("Sys.setenv(LD_LIBRARY_PATH = '%s')", before),
    "inner <- c('-e', shQuote('sitefit::sitefit_command()'))",
    "system2(file.path(R.home('bin'), 'Rscript'), inner)"
  ))
  trimws(said$stdout)
}

test_that("the command does not get the folders of libraries that R added", {
  expect_identical(path_given_to_command(""), "unset")
})

test_that("the command keeps the folders of libraries that the user set", {
  expect_identical(path_given_to_command("/opt/oracle:/opt/a b"), "/opt/oracle:/opt/a b")
})

test_that("an R that another R started has added its folders twice", {
  skip_on_os(c("windows", "mac"))
  own <- sitefit:::library_folders_of_r()
  expect_identical(path_given_to_command(paste(c(own, "/opt/x"), collapse = ":")), "/opt/x")
})
