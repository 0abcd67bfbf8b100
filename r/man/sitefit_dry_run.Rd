\name{sitefit_dry_run}
\alias{sitefit_dry_run}
\alias{sitefit_local_sites}
\alias{close.sitefit_local_sites}
\title{Try a plan on your own rows}
\description{
Each data frame gets a site on this machine, with the same rules as a hospital's.
\code{sitefit_dry_run} runs the plan on them and deletes them. \code{sitefit_local_sites} keeps them up,
so that you can try follow-ups too.
}
\usage{
sitefit_dry_run(plan, data, only = NULL, policy = "standard", waive = NULL,
                mapping = NULL, read_settings = NULL, progress = NULL)

sitefit_local_sites(plan, data, policy = "standard", waive = NULL,
                    mapping = NULL, read_settings = NULL, progress = NULL)

\method{close}{sitefit_local_sites}(con, ...)
}
\arguments{
\item{plan}{A plan. Any sites that it has are not used.}
\item{data}{A list with a data frame for each site, by name, as \code{\link{split}} gives. A file's path
  will do for a data frame.}
\item{only}{The names of the analyses to run. By default all run.}
\item{policy}{The disclosure rules: \code{"standard"}, \code{"strict"} or the path of a profile.}
\item{waive}{The names of rules to leave out.}
\item{mapping}{Where a variable comes from, if not from the column of its name. It is the path of a
  steward's mapping file, or a list such as
  \code{list(time = list(days_from = "entry", days_to = "exit"))}.}
\item{read_settings}{How to read the values, such as \code{list(missing = -999)}.}
\item{progress}{Whether to show progress, and what the sites assumed about your rows.}
\item{con}{What \code{sitefit_local_sites} returned.}
\item{\dots}{Not used.}
}
\details{
The rows go to the command through a pipe, and each site keeps its copy encrypted. The sites and their
files are deleted at the end, also after an error or an interrupt, and if R is killed.

The results are rounded as the hospitals' would be. For the exact numbers of your rows, make the plan
again with \code{digits = "all"}, and give that one a dry run too.

Numbers arrive to the last bit. A factor is matched to the plan's levels by name. Dates are for a
\code{mapping} to count the days between. A site takes a blank for a missing value, and so too text
such as \code{"NA"} that the plan does not have as a level. It is an error if a column is a factor and
the plan has a number, or if a \code{difftime} is in other units than the plan's.
}
\value{
\code{sitefit_dry_run} returns results as \code{\link{sitefit_run}} does.

\code{sitefit_local_sites} returns the plan with those sites, which have approved it and allow
follow-ups. Use it as a plan until you \code{close} it. Otherwise the sites stop when nothing refers to
them, or when R ends.
}
\examples{
rows <- survival::rotterdam
plan <- sitefit_plan("Survival after breast cancer", data = rows, list(
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size)
))
results <- sitefit_dry_run(plan, split(rows, ifelse(rows$year < 1988, "early", "late")))
results$adjusted
}
