\name{sitefit_write}
\alias{sitefit_write}
\alias{sitefit_read}
\alias{sitefit_report}
\title{Files of plans, results and reports}
\description{
A plan's file is TOML, and a file of results is JSON with the sites' receipts. They are the files that
Python, the command and the workbench use, and every later version of sitefit will open them. So keep your work
with these functions, and not with \code{saveRDS}.
}
\usage{
sitefit_write(x, path)

sitefit_read(path)

sitefit_report(x, path, labels = NULL, only = NULL, with_refused = FALSE)
}
\arguments{
\item{x}{A plan's results or one result. \code{sitefit_write} also takes a plan.}
\item{path}{A file, which is replaced if it is there. A report's ends in \file{.html}, \file{.docx} or
  \file{.xlsx}; or it is a folder, for all three and the figures.}
\item{labels}{Other words for the variables and analyses. It is the path of a TOML file, or a list
  such as \code{list(variables = list(age = "Age at surgery"))}.}
\item{only}{The names of the analyses to report. By default all are.}
\item{with_refused}{Whether the report lists the analyses that have no result, with the reasons. By
  default they are left out, and a message names them.}
}
\value{
\code{sitefit_read} returns the plan, the results or the result. \code{sitefit_write} returns
\code{x}, and \code{sitefit_report} the paths that it wrote, both invisibly.
}
\examples{
rows <- survival::rotterdam
plan <- sitefit_plan("Survival after breast cancer", data = rows, list(
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size)
))
file <- file.path(tempdir(), "results.json")
sitefit_write(sitefit_dry_run(plan, list(here = rows)), file)
results <- sitefit_read(file)
sitefit_report(results, file.path(tempdir(), "paper.html"))
}
