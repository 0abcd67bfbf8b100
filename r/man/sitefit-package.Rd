\name{sitefit-package}
\docType{package}
\alias{sitefit-package}
\alias{sitefit}
\title{Fit one model across hospitals without sharing patient rows}
\description{
A plan holds the analyses of a paper. Each hospital approves it once, and you then get the answers
that pooling their rows would give, rounded to what a paper prints.
\code{vignette("sitefit")} walks through one.
}
\details{
\tabular{ll}{
\code{\link{sitefit_plan}} \tab writes the plan. \cr
\code{\link{sitefit_dry_run}} \tab tries it on your own data frames. \cr
\code{\link{sitefit_run}} \tab runs it at the hospitals, once they have approved it. \cr
\code{\link{sitefit_coxph}} \tab runs one more analysis. \cr
\code{\link{sitefit_promote}} \tab takes such an analysis into the plan. \cr
\link{sitefit_result} \tab says what a result can do. \cr
\code{\link{sitefit_write}} \tab saves plans and results, and writes reports. \cr
\link{sitefit_error} \tab lists the errors.
}
The \command{sitefit} command does all the computing, so it must be installed. In sitefit's checkout,
with Python 3.11 or later, run \command{pip install ".[all]"}. The checkout's folder \file{docs} has
the manual, where \file{methods.md} and \file{models.md} list each method's options.
}
\section{Settings}{
\describe{
\item{option \code{sitefit.command}}{The path of the command. By default it is the environment
  variable \env{SITEFIT_COMMAND}, and else \command{sitefit} on the \env{PATH}.}
\item{option \code{sitefit.progress}}{The default of each \code{progress} argument. Without it,
  progress shows in an interactive session or a terminal.}
\item{\env{SITEFIT_HOME}}{The folder with your key and receipts. By default it is \file{.sitefit}
  in your user folder.}
}
}
\examples{
sitefit_command("--version")
}
