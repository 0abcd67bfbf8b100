# Installs the R package from this checkout, with any package that it needs: Rscript r/install.R

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
if (length(script) != 1) stop("Run this as: Rscript r/install.R", call. = FALSE)
folder <- normalizePath(dirname(gsub("~+~", " ", script, fixed = TRUE)))

if (file.access(.libPaths()[1], 2) != 0) {
  own <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
  dir.create(own, recursive = TRUE, showWarnings = FALSE)
  .libPaths(c(own, .libPaths()))
}
has <- function(packages) vapply(packages, requireNamespace, NA, quietly = TRUE)
needed <- c("generics", "jsonlite", "processx")
if (!all(has(needed))) {
  if ("@CRAN@" %in% getOption("repos")) chooseCRANmirror(ind = 1, local.only = TRUE)
  install.packages(needed[!has(needed)])
}
if (!all(has(needed))) {
  stop("Could not install ", toString(needed[!has(needed)]), ". Try it by hand.", call. = FALSE)
}

# The vignette runs its code, so it needs the command too.
command <- Sys.getenv("SITEFIT_COMMAND")
if (!nzchar(command)) command <- Sys.which("sitefit")
with_vignette <- nzchar(command) && all(has(c("knitr", "markdown", "survival")))

r <- function(...) {
  libraries <- paste(.libPaths(), collapse = .Platform$path.sep)
  processx::run(
    file.path(R.home("bin"), "R"), c("CMD", ...),
    wd = tempdir(), env = c("current", R_LIBS = libraries), echo = TRUE, error_on_status = FALSE
  )$status == 0
}
if (!(with_vignette && r("build", folder))) {
  with_vignette <- FALSE
  if (!r("build", "--no-build-vignettes", folder)) quit(status = 1)
}
if (!r("INSTALL", dir(tempdir(), "^sitefit_.*tar[.]gz$"))) quit(status = 1)
if (!with_vignette) {
  message("The vignette is left out. It needs knitr, markdown and the `sitefit` command.")
}
