\name{sitefit_promote}
\alias{sitefit_promote}
\title{Take a follow-up into the plan}
\description{
Makes an amendment in which a follow-up is one of the plan's analyses. Once every steward has approved
that, it is rounded as finely as any planned analysis. Stewards and reports are told that it was a follow-up.
}
\usage{
sitefit_promote(plan, follow_up, name = NULL)
}
\arguments{
\item{plan}{The approved plan, or an amendment of it that you have not proposed yet.}
\item{follow_up}{What \code{\link{sitefit_coxph}} or a like function returned. For a follow-up that is
  in the plan's file, give its name.}
\item{name}{What the plan will call it. By default it keeps the name of its result.}
}
\value{
The amended plan. Give it to \code{\link{sitefit_propose}}, and keep it with \code{\link{sitefit_write}}.
A plan of version 2 becomes one of version 3, and still has every digit.
}
\examples{
\dontrun{
older <- sitefit_coxph(plan, Surv(dtime, death) ~ hormon, subset = age >= 75)
plan <- sitefit_promote(plan, older, name = "older")
sitefit_propose(plan)
}
}
