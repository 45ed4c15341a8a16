# The ways in. Each makes a request, which the command answers.

robust_test <- function(data, ...) UseMethod("robust_test")

robust_test.default <- function(data, ...) {
  refuse("`data` must be a matchit object or a data frame, not of class ", class(data)[[1]])
}

robust_test.data.frame <- function(data, treatment, outcome, ..., report = NULL,
                                   progress = interactive()) {
  data <- as.data.frame(data)
  outcome <- read_outcome(substitute(outcome), outcome, data, parent.frame())
  options <- c(list(treatment = treatment), outcome$options, named_options(...))
  table <- data
  table[names(outcome$columns)] <- outcome$columns
  request <- new_request(table, options, as_typed(match.call(), "robust_test"))
  new_result(ask_command(request, progress, report), request, data)
}

robust_test.matchit <- function(data, outcome, ..., original = NULL, report = NULL,
                                progress = interactive()) {
  m <- data
  refuse_unsupported(m)
  term <- substitute(outcome)
  original <- original_data(m, outcome_name(term, outcome), original, parent.frame())
  outcome <- read_outcome(term, outcome, original, parent.frame())
  study <- matchit_study(m, original, c(outcome$options, named_options(...)))
  study$table[names(outcome$columns)] <- outcome$columns

  call <- match.call()
  if (!is.name(call$data)) call$data <- quote(m)
  typed <- paste0(
    deparse(call$data), " <- ", as_typed(m$call, "matchit"), "\n", as_typed(call, "robust_test")
  )
  request <- new_request(study$table, study$options, typed, study$space)
  new_result(ask_command(request, progress, report), request, original)
}

# The further arguments as a list, each named once, and without those that are NULL.
named_options <- function(...) {
  options <- list(...)
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    refuse("every argument after the outcome needs its name, as in covariates = \"age\"")
  }
  if (again <- anyDuplicated(names(options))) {
    refuse("`", names(options)[[again]], "` is given twice; join its values with c()")
  }
  Filter(Negate(is.null), options)
}

# The call as text for the report, which must hold no folder, and none of the data that do.call()
# puts into a call.
as_typed <- function(call, name) {
  call[[1]] <- as.name(name)
  for (k in seq_along(call)[-1]) {
    argument <- names(call)[[k]]
    value <- call[[k]]
    is_table <- !is.null(dim(value)) || argument %in% c("data", "original", "pairs", "matching")
    is_score <- is.numeric(value) && length(value) > 1 && argument %in% c("distance", "discard")
    is_mask <- is.logical(value) && length(value) > 1
    is_long <- !is.language(value) && length(value) > 100
    is_column <- is_score || is_mask || is_long
    if (argument == "report") {
      call[[k]] <- if (is.character(value)) basename(value) else "report.html"
    } else if (!is.name(value) && (is_table || is_column || argument == "estimator")) {
      call[[k]] <- if (is_named_table(value)) value else as.name(argument)
    }
  }
  paste(deparse(call, width.cutoff = 70), collapse = "\n")
}

# As in MatchIt::lalonde or studies$first. Any other call may spell out a path or ids.
is_named_table <- function(value) {
  is.name(value) ||
    (is.call(value) && format(value[[1]])[[1]] %in% c("::", "$") && is_named_table(value[[2]]))
}

refuse <- function(...) {
  stop(errorCondition(paste0(...), class = "robustz_error"))
}

unused_name <- function(name, table) {
  while (name %in% names(table)) name <- paste0("robustz_", name)
  name
}
