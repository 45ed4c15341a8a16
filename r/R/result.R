# The result: a list with the names of the command's JSON, and the ways to look at it. The figures
# that print() does not show are `pending`: the command is run again for them on first use.

# The keys whose values are the user's words, among which "inf" is no number.
USERS_TEXT <- c(
  "name", "covariate", "outcome", "treatment", "treated_level", "control_level", "label", "labels"
)

new_result <- function(answer, request, data) {
  # In an environment, so that str() and print.default() do not list the whole table.
  source <- list2env(list(request = request, data = data), parent = emptyenv())
  keep_answer(answer, source)
  structure(source$result, source = source, class = "robust_test")
}

keep_answer <- function(answer, source) {
  answer <- with_infinities(answer)
  answer$pending <- as.character(answer$pending)
  for (name in setdiff(c("results", "balance", "covariates"), answer$pending)) {
    answer$result[[name]] <- as_frame(answer$result[[name]])
  }
  for (name in setdiff(c("limits", "notes", "cautions"), answer$pending)) {
    answer$result[[name]] <- as.character(answer$result[[name]])
  }
  list2env(answer, source)
}

# The source, once it holds every figure. The short text stays that of the first run.
with_details <- function(x, progress = interactive()) {
  source <- source_of(x)
  if (length(source$pending)) {
    request <- source$request
    request$options$details <- TRUE
    answer <- ask_command(request, progress, heard = source$heard)
    answer$text <- NULL
    keep_answer(answer, source)
  }
  source
}

# The plain list, with any of these figures that it lacks filled in.
filled_in <- function(x, wanted = names(x)) {
  values <- unclass(x)
  attr(values, "source") <- NULL
  lacking <- intersect(wanted, names(Filter(is.null, values)))
  source <- if (any(lacking %in% source_of(x)$pending)) with_details(x) else source_of(x)
  values[lacking] <- source$result[lacking]
  values
}

names_at <- function(x, i) if (is.character(i)) i else names(x)[i]

`$.robust_test` <- function(x, name) {
  place <- pmatch(name, names(x))
  if (!is.na(place)) x[[place]]
}

`[[.robust_test` <- function(x, i, ...) filled_in(x, names_at(x, i[[1]]))[[i, ...]]

`[.robust_test` <- function(x, i) if (missing(i)) x else filled_in(x, names_at(x, i))[i]

as.list.robust_test <- function(x, ...) filled_in(x)

with.robust_test <- function(data, expr, ...) {
  expr <- substitute(expr)
  eval(expr, filled_in(data, all.vars(expr)), parent.frame())
}

# JSON has no infinity, so the command writes it as text.
with_infinities <- function(value) {
  if (!is.list(value)) {
    return(if (identical(value, "inf")) Inf else if (identical(value, "-inf")) -Inf else value)
  }
  is_users <- seq_along(value) %in% which(names(value) %in% USERS_TEXT)
  value[!is_users] <- lapply(value[!is_users], with_infinities)
  value
}

# A data frame from JSON records, with NA for null.
as_frame <- function(records) {
  keys <- if (length(records)) names(records[[1]])
  list2DF(sapply(keys, simplify = FALSE, function(key) {
    unlist(lapply(records, function(record) if (is.null(record[[key]])) NA else record[[key]]))
  }))
}

# What a result keeps out of sight: its texts and matchings, the request, and the table.
source_of <- function(x) {
  if (!inherits(x, "robust_test")) refuse("`x` must be a result of robust_test()")
  attr(x, "source")
}

print.robust_test <- function(x, ...) {
  writeLines(source_of(x)$text)
  invisible(x)
}

summary.robust_test <- function(object, ...) {
  source <- with_details(object)
  parts <- list(text = source$summary, balance = object$balance, write_up = source$write_up)
  structure(parts, class = "summary.robust_test")
}

print.summary.robust_test <- function(x, digits = 3, ...) {
  writeLines(x$text)
  if (nrow(x$balance)) {
    writeLines("\nStandardised differences, before matching and in each matching:")
    differences <- x$balance[setdiff(names(x$balance), c("treated_mean", "control_mean"))]
    differences[-1] <- lapply(differences[-1], function(column) round(column, digits))
    print(differences, row.names = FALSE)
  }
  writeLines(c("\nFor a paper:", wrapped(x$write_up)))
  invisible(x)
}

wrapped <- function(text) paste(strwrap(text), collapse = "\n")

as.data.frame.robust_test <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$results, row.names = row.names, optional = optional, ...)
}

matching <- function(x, which = c("yours", "closest", "min", "max")) {
  source <- source_of(x)
  which <- if (missing(which)) c(names(source$matchings), "min")[[1]] else match.arg(which)
  if (!which %in% names(source$matchings)) with_details(x)
  known <- names(source$matchings)
  if (!which %in% known) {
    refuse("this test has no matching \"", which, "\", only ", toString(dQuote(known, FALSE)))
  }
  found <- lapply(source$matchings[[which]], unlist)
  table <- source$data[found$row, , drop = FALSE]
  users_columns <- seq_along(table)
  for (name in setdiff(names(found), "row")) table[[unused_name(name, table)]] <- found[[name]]
  table[c(setdiff(seq_along(table), users_columns), users_columns)]
}

reference_set <- function(x, progress = interactive()) {
  source <- source_of(x)
  request <- source$request
  request$wants_reference_set <- TRUE
  ask_command(request, progress, heard = source$heard)$reference_set
}

write_report <- function(x, file, progress = interactive()) {
  source <- source_of(x)
  ask_command(source$request, progress, report = file, heard = source$heard)
  invisible(file)
}
