# The outcome: a column's name, or a censored time as survival::Surv() makes one.
# Each function takes the `term` that was typed, and the argument, which is not evaluated if that
# term is a call to Surv(), since its names are the table's.

is_surv_call <- function(term) is.call(term) && deparse1(term[[1]]) %in% c("Surv", "survival::Surv")

# A column that the table must have.
outcome_name <- function(term, outcome) {
  if (is_surv_call(term)) return(c(all.vars(term), "time")[[1]])
  if (inherits(outcome, "Surv")) return("time")
  if (!is.character(outcome) || length(outcome) != 1) {
    refuse(
      "`outcome` must be a column's name, as in outcome = \"re78\", or a censored time, as in ",
      "outcome = Surv(time, died)"
    )
  }
  outcome
}

# Surv() makes any third value of a status missing, and dropping those rows would bias the estimate.
require_two_states <- function(status, name) {
  values <- sort(unique(status))
  if (is.numeric(status) && !all(values %in% 0:1) && !all(values %in% 1:2)) {
    refuse(
      "'", name, "' has the values ", toString(values, width = 40), "; say which is the event, as ",
      "in Surv(time, ", name, " == ", max(values), ")"
    )
  }
}

# The `options` that name the outcome, and any `columns` that the table needs for them.
read_outcome <- function(term, outcome, data, caller) {
  parts <- c("time", "event")
  if (is_surv_call(term)) {
    term[[1]] <- quote(survival::Surv)
    typed <- as.list(match.call(survival::Surv, term))
    typed <- typed[intersect(c("time", "time2", "event"), names(typed))]
    parts[seq_along(typed)] <- vapply(typed, deparse1, "", backtick = FALSE)
    if (length(typed) == 2) require_two_states(eval(typed[[2]], data, caller), parts[[2]])
    times <- eval(term, data, caller)
    # Surv() has settled which value is the event, and the command would ask again for such a name.
    if (grepl("cens|cnsr", parts[[2]], ignore.case = TRUE)) parts[[2]] <- unused_name("event", data)
  } else {
    name <- outcome_name(term, outcome)
    times <- if (inherits(outcome, "Surv")) outcome else data[[name]]
    if (!inherits(times, "Surv")) return(list(options = list(outcome = name)))
    parts <- vapply(parts, unused_name, "", table = data, USE.NAMES = FALSE)
  }
  if (!identical(attr(times, "type"), "right")) {
    refuse("robustz takes only right-censored times, and not those of type ", attr(times, "type"))
  }
  if (nrow(times) != nrow(data)) {
    refuse("`outcome` has ", nrow(times), " times, and the table ", nrow(data), " rows")
  }
  columns <- list(unname(times[, "time"]), as.integer(times[, "status"]))
  list(
    options = list(outcome = parts[[1]], event = parts[[2]]),
    columns = stats::setNames(columns, parts)
  )
}
