\name{sitefit_run}
\alias{sitefit_run}
\alias{sitefit_init}
\alias{sitefit_add_sites}
\alias{sitefit_propose}
\alias{sitefit_status}
\alias{sitefit_check}
\alias{sitefit_kept_results}
\alias{sitefit_errors}
\title{Run a plan at the hospitals}
\description{
These are the steps from a plan to its results, in order.
}
\usage{
sitefit_init(name)

sitefit_add_sites(plan, cards = NULL, consortium = NULL, fingerprint = NULL)

sitefit_propose(plan)

sitefit_status(plan)

sitefit_check(plan, only = NULL, timeout = NULL, progress = NULL)

sitefit_run(plan, only = NULL, timeout = NULL, progress = NULL, final = FALSE)

sitefit_kept_results(plan, latest = FALSE)

sitefit_errors(results)
}
\arguments{
\item{name}{How the sites will know you.}
\item{plan}{A plan.}
\item{cards}{The paths of the cards that the sites sent you.}
\item{consortium}{The name of a consortium of yours, or the path of its roster.}
\item{fingerprint}{The roster's fingerprint, as a member's steward gave it to you.}
\item{only}{The names of some analyses. By default all are taken.}
\item{timeout}{The seconds that a site may take over one round. The default is 660. Local sites
are waited for however slow they are.}
\item{progress}{Whether to show progress. Each analysis gets a line when it ends. In an interactive
session or a terminal, a further line is updated in place. It says which analyses are fitting,
screening or waiting.}
\item{final}{For a plan with \code{reruns}, whether this is its final run, whose results are rounded as
finely as the first run's. The sites grant that once. Any other run on refreshed rows is an interim one.}
\item{latest}{Whether a later interim result takes the place of a final one.}
\item{results}{What \code{sitefit_run} or \code{\link{sitefit_dry_run}} returned.}
}
\details{
\code{sitefit_init} makes your key and your card, once. Each steward registers the card.

\code{sitefit_add_sites} gives the plan its sites, and with them a new id. Print the plan, and confirm each
fingerprint with its site. Then keep it with \code{\link{sitefit_write}}.

\code{sitefit_propose} puts the plan before each steward, and is safe to repeat.
\code{sitefit_status} shows who has approved.

\code{sitefit_check} applies the disclosure rules at the sites, and releases no result. Use it before
\code{sitefit_run}, because a result that has left counts against all later ones for good.

The results of every run and follow-up are kept in \env{SITEFIT_HOME}. \code{sitefit_kept_results} gives
the newest of each analysis, and asks no site. Results from before an amendment count too, unless it
changed or dropped their analysis. If they do not all rest on the same snapshots, a message says so, and
so does each table of their \link[=sitefit_report]{report}. Local sites' results are kept apart, and only
until those sites are closed.
}
\value{
\code{sitefit_init} returns a list with the path of your \code{card} and its \code{fingerprint}.
\code{sitefit_add_sites} returns the plan.

\code{sitefit_propose} and \code{sitefit_status} return a data frame with each \code{site}'s
\code{state}, when its approval \code{expires}, and a \code{note}. If a site does not answer, its state
is \code{"error"} and the note says why. In the last 14 days of an approval the note says so, and
\code{sitefit_run} gives a warning.
\code{follow_ups_left} is \code{NA} unless the site has approved a
rounded plan with follow-ups. The plan can run as many as the least of them.

\code{sitefit_check} returns a data frame that says whether each \code{analysis} \code{passes}, and if
not, the rule's \code{code}, the \code{cause} and the \code{next_step}.

\code{sitefit_run} and \code{sitefit_kept_results} return a list with a \link[=sitefit_result]{result} for each analysis that finished.
One that is refused or fails stops no other. It gives a warning, and asking for it by name raises its
\link[=sitefit_error]{error}. \code{sitefit_errors} lists those errors by name. \code{summary} and
\code{glance} work on the whole list too, and \code{tidy} stacks its models' coefficients. A single study's file gives one result.
}
\examples{
rows <- survival::rotterdam
plan <- sitefit_plan("Survival after breast cancer", data = rows, list(
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size),
  oldest = sitefit_analysis("cox", Surv(dtime, death) ~ hormon, subset = age > 86)
), disclosure = "pooled")

# For real hospitals: plan <- sitefit_add_sites(plan, c("north.json", "river.json"))
plan <- sitefit_local_sites(plan, split(rows, ifelse(rows$year < 1988, "early", "late")))
sitefit_propose(plan)
sitefit_check(plan)
results <- sitefit_run(plan)
results
sitefit_errors(results)$oldest$next_step
close(plan)
}
