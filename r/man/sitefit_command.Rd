\name{sitefit_command}
\alias{sitefit_command}
\title{Run the sitefit command}
\description{
Runs the \command{sitefit} command and prints its output. Use it for what has no function here, such
as making a consortium, writing to a steward or retracting a proposal.
}
\usage{
sitefit_command(...)
}
\arguments{
\item{\dots}{The command's arguments, as text. No shell reads them, so they need no quoting.}
}
\value{
The lines of output, invisibly. If the command fails, that is a \link{sitefit_error}.
}
\examples{
sitefit_command("methods")
sitefit_command("consortium", "new", "--help")
}
