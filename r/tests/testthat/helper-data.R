library(survival)

# The German Breast Cancer Study Group's trial, dealt out to three sites.
trial <- transform(
  survival::gbsg,
  grade = factor(grade, labels = c("I", "II", "III")),
  hormon = hormon == 1,
  site = c("north", "river", "valley")[1 + pid %% 3]
)
trial$size[seq(5, nrow(trial), by = 17)] <- NA

tight_cox <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
tight_glm <- glm.control(epsilon = 1e-14, maxit = 100)

# The project's standard: coefficients within 1e-7 standard errors.
expect_same_fit <- function(ours, theirs, as_released = identity) {
  expect_identical(names(coef(ours)), names(coef(theirs)))
  expect_lt(max(abs(coef(ours) - coef(theirs)) / sqrt(diag(vcov(theirs)))), 1e-7)
  expect_equal(vcov(ours), vcov(theirs), tolerance = 1e-6)
  expect_equal(logLik(ours), as_released(logLik(theirs)), tolerance = 1e-9)
  # broom replaces survival's nobs(), which counts events.
  expect_equal(nobs(ours), theirs[["nevent"]] %||% nobs(theirs))
}

# Each estimate and standard error is the multiple of its step that lies nearest to R's own.
expect_rounded_fit <- function(ours, theirs) {
  steps <- ours$values$rounding
  se <- sqrt(diag(vcov(theirs)))
  expect_identical(names(coef(ours)), names(coef(theirs)))
  expect_lt(max(steps$coef / se), 0.5)
  expect_equal(coef(ours), steps$coef * round(coef(theirs) / steps$coef))
  expect_equal(tidy(ours)$std.error, steps$se * round(unname(se) / steps$se))
}

expect_all_shown <- function(results) {
  withr::local_pdf(NULL)
  grDevices::dev.control("enable")
  margins <- par("mai")
  for (name in names(results)) {
    result <- results[[name]]
    expect_output(print(summary(result)), paste0("^", name, ": .*across 3 sites.*Rows: "))
    expect_output(print(result), "[0-9]")
    expect_s3_class(tidy(result), "data.frame")
    for (which in names(sitefit:::parts_of(result)$charts)) {
      suppressMessages(plot(result, which, main = "Our own title"))
      expect_true("Our own title" %in% unlist(grDevices::recordPlot()[[1]]))
    }
  }
  expect_identical(par("mai"), margins)
}

one_cox <- function(...) {
  analyses <- list(cox = sitefit_analysis("cox", Surv(rfstime, status) ~ age + grade))
  sitefit_plan("One model", analyses, data = trial, ...)
}

# Gives the files that are there afterwards.
local_temporary_folder <- function(environment = parent.frame()) {
  folder <- withr::local_tempdir(.local_envir = environment)
  withr::local_envvar(TMPDIR = folder, .local_envir = environment)
  before <- dir(tempdir(), recursive = TRUE, include.dirs = TRUE)
  function() setdiff(dir(tempdir(), recursive = TRUE, include.dirs = TRUE), before)
}

beside_command <- function(name) file.path(dirname(sitefit:::find_command()), name)

python <- function(script, ...) {
  processx::run(beside_command("python"), c("-c", script, ...), encoding = "UTF-8")$stdout
}

rscript <- function(lines, ..., wait = TRUE) {
  script <- tempfile(fileext = ".R")
  writeLines(c("library(sitefit)", lines), script, useBytes = TRUE)
  libraries <- paste(.libPaths(), collapse = .Platform$path.sep)
  start <- if (wait) processx::run else processx::process$new
  start(
    file.path(R.home("bin"), "Rscript"), script,
    env = c("current", R_LIBS = libraries, R_TESTS = "", ...), stdout = "|", stderr = "|"
  )
}

wait_until <- function(is_so, seconds = 60) {
  deadline <- Sys.time() + seconds
  while (!is_so() && Sys.time() < deadline) Sys.sleep(0.05)
  is_so()
}
