\name{matching}
\alias{matching}
\title{One of a Test's Matchings, as Rows of Your Data}
\description{
The matchings of the least and the greatest Z were picked for their outcomes. They show what could
happen, and neither is an analysis to report on its own.
}
\usage{
matching(x, which = c("yours", "closest", "min", "max"))
}
\arguments{
  \item{x}{What \code{\link{robust_test}()} returned.}
  \item{which}{Your matching, that of the least total distance, or that of the least or the greatest
    Z. The default is the first of these that the test has.}
}
\value{
A data frame with two rows for each pair, the treated unit's first, at the largest number of pairs
tested. It has your data's row names and columns, after the columns \code{pair}, \code{role},
\code{difference} (in the pair's outcomes) and, if it was fitted, \code{propensity}. With several
controls or replacement it has a row for each member of each set, with \code{set}, \code{role} and
\code{weight}, and the extremes are those of the mean difference. If your data has one of these names, the added column's begins with \code{robustz_}.
}
\examples{
\donttest{test <- robust_test(mtcars, "am", "mpg", covariates = c("wt", "hp"), slack = 0.1)
head(matching(test, "min"))
}}
