\name{write_report}
\alias{write_report}
\title{Save a Test as a Page to Publish}
\description{
Writes one HTML file that needs no network. It has the answer, the pictures, the balance, how many
units were left unmatched, a paragraph for a paper, and the calls that made it. It describes no
individual.
}
\details{
The test is run again, on the data as they were and with the same seed. A range that was not proved
in the time may come out a little differently, within the same bounds. To get the result and the page
from one run, give \code{report} to \code{\link{robust_test}()}.
}
\usage{
write_report(x, file, progress = interactive())
}
\arguments{
  \item{x}{What \code{\link{robust_test}()} returned.}
  \item{file}{A name that ends in \file{.html}. A file of that name is replaced only if robustz
    wrote it.}
  \item{progress}{Whether to show how the search is getting on.}
}
\value{\code{file}, invisibly.}
\examples{
\donttest{test <- robust_test(mtcars, "am", "mpg", covariates = c("wt", "hp"), slack = 0.1)
write_report(test, tempfile(fileext = ".html"))
}}
