\name{sitefit_catalogue}
\alias{sitefit_catalogue}
\alias{sitefit_count}
\alias{sitefit_start_plan}
\title{Count patients before a study}
\description{
A catalogue is a plan with variables and no analyses. Once its stewards have approved it, you can count
its patients roughly, under any filter. A plan that you start from it needs no new mapping at the sites.
}
\usage{
sitefit_catalogue(title, variables, data = NULL, subset = NULL,
                  disclosure = "site", patient = NULL, description = NULL,
                  contact = NULL)

sitefit_count(catalogue, subset = NULL, missing = FALSE, timeout = NULL)

sitefit_start_plan(catalogue, title, analyses, subset = NULL,
                   description = NULL)
}
\arguments{
\item{title, data, disclosure, patient, description, contact, analyses}{As for \code{\link{sitefit_plan}}.}
\item{variables}{The names of the variables, or a list that describes them, as for
  \code{\link{sitefit_plan}}. No other column of \code{data} goes into the catalogue.}
\item{subset}{A catalogue's is its cohort. A count's or a new plan's narrows that. A count's is made of
  conditions that are joined by \code{&}. Each is about one variable, and compares it with a level or
  with a number of up to two significant digits, or is \code{is.na(x)}.}
\item{catalogue}{A catalogue that has its sites. Add them and propose it \link[=sitefit_run]{as for any plan}.}
\item{missing}{The names of the variables whose missing values to count too, or \code{TRUE} for all.}
\item{timeout}{The seconds that a site may take over one round.}
}
\details{
Each site adds noise to each number, which is then rounded to tens. The patients cost one count of the
month's quota, and so do each variable's missing values. Asking again gives the same answer and costs
nothing, until a site's rows change. \code{\link{sitefit_status}} shows what each site has left.
}
\value{
\code{sitefit_catalogue} and \code{sitefit_start_plan} return a plan. The second has the catalogue's
variables and sites.

\code{sitefit_count} returns a list. \code{patients} is the total over all sites, or \code{NA} if that
came out under 20. About 95 in 100 totals are within \code{margin} of the true number.
\code{counts_left} is what remains of the month's quota. The data frame \code{counts} has every number:
its \code{site} is \code{NA} for a total, and its \code{variable} is \code{NA} unless the row counts the
patients who lack that variable. A site has rows only if its steward allows that.
}
\examples{
\dontrun{
catalogue <- sitefit_catalogue("Breast cancer registry", c("age", "size", "hormon"), survival::rotterdam)
catalogue <- sitefit_add_sites(catalogue, c("north.json", "river.json"))
sitefit_propose(catalogue)

# Once the stewards have approved it:
sitefit_count(catalogue, age >= 65 & size == ">50", missing = "hormon")
plan <- sitefit_start_plan(catalogue, "Older patients", subset = age >= 65, list(
  baseline = sitefit_analysis("table", ~ age + size)
))
}
}
