# What the command is given: the tables as .rds files, and the options as JSON.

ROW_NAMES <- "row.names"

# Sorts the arguments into tables and plain options. Rows go by their names unless `id` is given.
# `space` has a distance as `coordinates`, and its `description`.
new_request <- function(table, options, call, space = NULL) {
  lists <- intersect(c("pairs", "matching"), names(options))
  if (names_rows(options) && is.null(options[["id"]])) options$id <- ROW_NAMES
  if (identical(options[["id"]], ROW_NAMES)) table <- with_row_names(table)

  tables <- c(list(data = table), Map(as_pair_table, options[lists], lists))
  estimator <- options[["estimator"]]
  if (!is.null(estimator) && !is.function(estimator)) refuse("`estimator` must be a function")
  options[c(lists, "estimator")] <- NULL
  tables$coordinates <- space$coordinates
  list(
    tables = tables, options = Map(as_option, options, names(options)), call = as_utf8(call),
    distance = if (!is.null(space)) as_utf8(space$description),
    estimator = estimator, has_estimator = !is.null(estimator)
  )
}

names_rows <- function(options) any(c("pairs", "matching", "partner_column") %in% names(options))

write_request <- function(request, folder) {
  for (name in names(request$tables)) {
    # Version 2 spells out the vectors that packages such as vroom keep in forms of their own.
    path <- file.path(folder, paste0(name, ".rds"))
    saveRDS(as_portable(request$tables[[name]]), path, version = 2, compress = FALSE)
  }
  request[c("tables", "estimator")] <- NULL
  json <- jsonlite::toJSON(request, auto_unbox = TRUE, digits = NA, na = "string", null = "null")
  writeLines(json, file.path(folder, "request.json"), useBytes = TRUE)
}

# An argument in the form in which Python's robust_test() takes it.
as_option <- function(value, name) {
  if (is.factor(value)) value <- as.character(value)
  if (!is.atomic(value) && !(is.list(value) && all(vapply(value, is.atomic, logical(1))))) {
    refuse("`", name, "` must be a value or a vector, not of class ", class(value)[[1]])
  }
  if (anyNA(value)) refuse("`", name, "` has a missing value")
  if (name == "time_limit" && identical(value, Inf)) return(NULL)
  if (name == "alternative" && identical(value, "two.sided")) return("two-sided")

  if (name %in% c("missing", "not_missing") && !is.null(names(value))) {
    value <- by_column(value)
  }

  columns <- if (name %in% c("calipers", "balance")) names(value)
  value <- lapply(unname(value), function(each) if (is.character(each)) as_utf8(each) else each)
  if (is.null(columns)) return(if (length(value) == 1) value[[1]] else value)
  if (again <- anyDuplicated(columns)) refuse("`", name, "` names '", columns[[again]], "' twice")
  # The command's name for every covariate.
  if (name == "balance") columns[!nzchar(columns)] <- "*"
  if (!all(nzchar(columns))) refuse("each width in `", name, "` needs its column's name")
  stats::setNames(value, as_utf8(columns))
}

# From list(age = c(98, 99), -1) to the command's "age=98", "age=99" and "-1".
by_column <- function(values) {
  prefixes <- ifelse(nzchar(names(values)), paste0(names(values), "="), "")
  unlist(Map(paste0, prefixes, lapply(values, lapply, format, scientific = FALSE, digits = 15)))
}

# A list of pairs as a data frame. The rows that matching() returns are known by their row names.
as_pair_table <- function(pairs, name) {
  if (!is.data.frame(pairs) && !is.matrix(pairs)) {
    refuse("`", name, "` must be a data frame or a matrix, of treated and control ids")
  }
  pairs <- as.data.frame(pairs)
  if ("role" %in% names(pairs) && any(c("pair", "set") %in% names(pairs))) return(with_row_names(pairs))
  row.names(pairs) <- NULL
  pairs
}

with_row_names <- function(table) {
  if (!ROW_NAMES %in% names(table)) table[[ROW_NAMES]] <- row.names(table)
  table
}

# The same table, whatever the locale and the time zone of the process that reads it.
as_portable <- function(table) {
  columns <- lapply(table, function(column) {
    if (is.character(column)) column[] <- as_utf8(as.vector(column))
    if (is.factor(column)) attr(column, "levels") <- as_utf8(levels(column))
    if (inherits(column, "POSIXt")) column <- as_clock_time(column)
    column
  })
  rows <- attr(table, "row.names")
  if (is.character(rows)) rows <- as_utf8(rows)
  structure(columns, names = as_utf8(names(table)), row.names = rows, class = "data.frame")
}

# The times that a clock in their own zone showed, marked as UTC.
as_clock_time <- function(times) {
  clock <- as.POSIXlt(times)
  seconds <- 3600 * clock$hour + 60 * clock$min + clock$sec
  .POSIXct(86400 * as.numeric(as.Date(clock)) + seconds, tz = "UTC")
}

# In the C locale, enc2utf8() alone would spell an unmarked accent as "<c3><a9>".
as_utf8 <- function(text) {
  is_unmarked <- Encoding(text) == "unknown" & validUTF8(text)
  if (any(is_unmarked)) Encoding(text[is_unmarked]) <- "UTF-8"
  enc2utf8(text)
}
