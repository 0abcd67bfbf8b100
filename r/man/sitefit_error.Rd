\name{sitefit_error}
\alias{sitefit_error}
\title{Errors, warnings and progress}
\description{
Every error has the class \code{sitefit_error}, and its message gives the cause and the next step.
}
\details{
An error has these as its elements \code{cause} and \code{next_step}. Where they apply, \code{site}
names the site and \code{code} names the check or rule. Its first class says whose move it is:
\tabular{ll}{
\code{sitefit_study_error} \tab The plan is wrong, or the analysis cannot be a follow-up. \cr
\code{sitefit_data_error} \tab Your own rows cannot be used. The text may quote them. \cr
\code{sitefit_setup_error} \tab An argument, a file or your key is missing or wrong. \cr
\code{sitefit_command_missing} \tab The \command{sitefit} command was not found. \cr
\code{sitefit_command_too_old} \tab It is too old for this package, or for a plan of version 3. \cr
\code{sitefit_refused} \tab A site has not approved the plan, or a disclosure rule says no. \cr
\code{sitefit_unavailable} \tab A site cannot be reached or trusted, or failed while working. \cr
\code{sitefit_protocol_error} \tab A message is malformed, forged or out of place. \cr
\code{sitefit_fit_error} \tab The pooled rows have no answer to this model.
}
A warning has the class \code{sitefit_warning}. It is also a \code{sitefit_incomplete} if some
analysis has no result, or some site did not get the proposal. Progress comes as messages of the class
\code{sitefit_progress}.
}
\examples{
wrong <- list(one = sitefit_analysis("glm", pgr ~ scale(age)))
tryCatch(
  sitefit_plan("Receptors", wrong),
  sitefit_study_error = function(error) error[c("cause", "next_step")]
)
}
