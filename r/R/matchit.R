# A matchit object as a table and the options that say what MatchIt was asked for.

MOST_LISTED_PAIRS <- 2e7
# MatchIt compares a caliper in floating point, and the command in decimals.
ROUNDING <- 1 + 1e-12
DISTANCES <- c(
  mahalanobis = "Mahalanobis", robust_mahalanobis = "rank-based Mahalanobis",
  scaled_euclidean = "scaled Euclidean", euclidean = "Euclidean"
)

# Stops unless each of the sets in `m` has one unit of the group that the effect is on.
refuse_unsupported <- function(m) {
  method <- m$info$method
  if (is.null(method)) refuse("this matchit object has method = NULL, so it holds no matching")
  faults <- c(
    if (identical(estimand_of(m), "ate")) {
      "the effect on all units (estimand = \"ATE\")"
    } else if (!has_one_focal_unit(m)) {
      paste0(method, " matching (method = \"", method, "\") whose sets are not all 1:k")
    },
    if (isTRUE(m$info$replace) && !is.null(m$call$reuse.max)) "a limit on reuse (reuse.max)",
    if (!is.null(m$s.weights)) "sampling weights (s.weights)",
    if (!is.null(m$call$unit.id)) "several rows for a unit (unit.id)",
    if (any(m$caliper < 0)) "a negative caliper",
    if (isTRUE(m$info$distance_is_matrix)) {
      "a distance matrix, which MatchIt does not keep (see `pairs` in ?robust_test)"
    }
  )
  if (length(faults)) {
    refuse(
      "robustz cannot honour ", paste(faults, collapse = ", or "), ". It tests matchings of one ",
      "unit to one or more others, with or without replacement."
    )
  }
}

# MatchIt 4.7 keeps the estimand as it was typed.
estimand_of <- function(m) tolower(m$estimand)

has_one_focal_unit <- function(m) {
  is_focal <- m$treat == as.integer(estimand_of(m) != "atc")
  is.null(m$subclass) || all(table(m$subclass[is_focal]) == 1)
}

# The options that give the matching and the shape of its sets.
matching_options <- function(m, data, add) {
  options <- list(estimand = estimand_of(m))
  # With max.controls, the ratio is only the mean of the sets' sizes.
  if (isTRUE(m$info$ratio > 1) && is.null(m$call$max.controls)) options$ratio <- m$info$ratio
  if (!isTRUE(m$info$replace)) {
    return(c(options, list(set_column = add("subclass", as.integer(m$subclass)))))
  }
  ids <- lapply(asplit(matched_rows(m), 2), function(rows) row.names(data)[rows])
  c(options, list(replace = TRUE, matching = data.frame(treated = ids[[1]], control = ids[[2]])))
}

# The table that was matched. Only an object with a fitted score holds it. Its name may by now
# stand for another table, such as the last of several imputed copies.
original_data <- function(m, outcome, given, caller) {
  if (!is.null(given)) return(fitting_tables(list(given), m)[[1]])
  look_in <- function(place) tryCatch(eval(m$call$data, place), error = function(error) NULL)
  named <- list(look_in(environment(m$formula)), look_in(caller))
  held <- if (is.list(m$model)) m$model[["data"]]
  tables <- fitting_tables(c(named, list(held)), m)
  outcomes <- unique(Filter(Negate(is.null), lapply(tables, `[[`, outcome)))
  name <- if (is.name(m$call$data)) paste0("`", m$call$data, "`") else "the call's `data`"
  advice <- "To test another table, give it as `original`."

  is_held <- is.data.frame(held) && is.null(difference_from(as.data.frame(held), m))
  if (is_held && outcome %in% names(held)) {
    if (length(outcomes) > 1) {
      message(
        "note: '", outcome, "' is taken from the table that the matchit object holds, though ",
        name, " now has other values. ", advice
      )
    }
    table <- as.data.frame(held)
    added_since <- setdiff(names(tables[[1]]), names(table))
    table[added_since] <- tables[[1]][added_since]
    return(table)
  }
  if (length(outcomes) > 1) {
    refuse(
      name, " stands for two tables that differ in '", outcome, "'. Give the one that matchit() ",
      "had, as `original`."
    )
  }
  if (length(outcomes)) {
    message(
      "note: the matchit object does not hold '", outcome, "', so it is taken from ", name,
      " as that is now. ", advice
    )
  }
  tables[[which.max(vapply(tables, function(table) outcome %in% names(table), logical(1)))]]
}

# Those of the choices that can be what was matched. It is an error if none can.
fitting_tables <- function(choices, m) {
  tables <- lapply(Filter(is.data.frame, choices), as.data.frame)
  faults <- lapply(tables, difference_from, m = m)
  fits <- vapply(faults, is.null, logical(1))
  if (any(fits)) return(tables[fits])
  fault <- if (length(tables)) paste("is not what was matched:", faults[[1]]) else "was not found"
  refuse("the data frame ", fault, ". Give the one that matchit() had, as `original`.")
}

# How `table` differs from what was matched, in words; NULL if it does not.
difference_from <- function(table, m) {
  if (nrow(table) != length(m$treat)) {
    return(paste("it has", nrow(table), "rows, and not", length(m$treat)))
  }
  has_names <- !is.null(m$call$data) || !identical(names(m$treat), as.character(seq_along(m$treat)))
  if (has_names && !identical(row.names(table), names(m$treat))) return("its row names differ")
  # Sorting a tibble leaves its row names as they were, so the values must be compared too.
  for (name in names(m$X)) {
    now <- if (name %in% names(table)) table[[name]] else evaluate(name, table, m)
    if (is.null(now) || !is.null(dim(now))) next
    if (!identical(as.character(now), as.character(m$X[[name]]))) {
      return(paste0("'", name, "' differs"))
    }
  }
  groups <- evaluate(m$formula[[2]], table, m)
  if (!is.null(groups) && nrow(unique(data.frame(groups, m$treat))) != 2) "its treatment differs"
}

# NULL if the term cannot be worked out from this table.
evaluate <- function(term, table, m) {
  tryCatch(
    eval(if (is.character(term)) str2lang(term) else term, table, environment(m$formula)),
    error = function(error) NULL
  )
}

# The table with the columns that `m` implies, the options that name them, and MatchIt's distance.
matchit_study <- function(m, data, given) {
  terms <- stats::delete.response(stats::terms(m$formula, data = data))
  covariates <- c(term_columns(terms, data), term_columns(m$mahvars, data))
  covariates <- covariates[!duplicated(names(covariates))]
  keys <- term_columns(m$exact, data)
  treatment <- treatment_column(m, data)
  table <- data
  for (columns in list(covariates, keys, treatment$column)) table[names(columns)] <- columns
  add <- function(name, values) {
    name <- unused_name(name, table)
    table[[name]] <<- unname(values)
    name
  }

  options <- list(
    treatment = names(treatment$column),
    treated = treatment$treated,
    covariates = names(covariates),
    exact = names(keys)
  )
  options <- c(options, matching_options(m, data, add))
  # Discarded units can have no partner, but count in the SDs, as they do in MatchIt's summary.
  if (any(m$discarded)) {
    options$exact <- c(options$exact, add("discarded", factor(m$discarded * (1 + m$treat))))
  }
  if (!is.null(strata <- coarsened_strata(m, data))) {
    options$exact <- c(options$exact, add("coarsened stratum", strata))
  }
  score <- if (!is.null(m$distance)) add(score_name(m), m$distance)
  is_on_score <- !is.null(score) && !isTRUE(m$info$mahalanobis)
  if (is_on_score) options$distance <- score
  options$calipers <- caliper_widths(m, table, score, keeps_rows = !isTRUE(given$drop_missing))
  options$pairs <- anti_exact_pairs(m, data)
  if (.row_names_info(data) > 0 || names_rows(options)) options$id <- ROW_NAMES

  list(
    table = table,
    options = with_given(Filter(Negate(is.null), options), given),
    space = if (!is_on_score) distance_space(m, data, terms, given$covariates)
  )
}

# Adds the user's options to those from the matchit object, whose matching they may not change.
with_given <- function(options, given) {
  settled <- c(
    "treatment", "treated", "treated_above", "control", "set_column", "partner_column", "matching",
    "ratio", "replace", "estimand", if (!is.null(options$pairs)) "pairs",
    if (names_rows(options)) "id"
  )
  for (name in intersect(names(given), settled)) {
    refuse("`", name, "` is taken from the matchit object; leave it out, or give a data frame")
  }
  for (name in intersect(names(given), c("covariates", "exact"))) {
    given[[name]] <- union(options[[name]], given[[name]])
  }
  if (!is.null(given$calipers)) {
    kept <- options$calipers[!names(options$calipers) %in% names(given$calipers)]
    given$calipers <- c(kept, as.list(given$calipers))
  }
  options[names(given)] <- given
  options
}

# A named list, with a column for each term, or for each part of one such as poly(age, 2).
term_columns <- function(formula, data) {
  if (is.null(formula)) return(list())
  frame <- stats::model.frame(formula, data, na.action = stats::na.pass)
  terms <- attr(frame, "terms")
  if (!length(labels(terms))) return(list())
  uses <- attr(terms, "factors") > 0
  is_plain <- vapply(frame, function(column) NCOL(column) == 1, logical(1))
  is_simple <- colSums(uses) == 1 & colSums(uses & is_plain) == 1
  columns <- lapply(frame[rowSums(uses[, is_simple, drop = FALSE]) > 0], as_plain)
  if (all(is_simple)) return(columns)

  design <- stats::model.matrix(terms, frame)
  parts <- as.data.frame(design[, attr(design, "assign") %in% which(!is_simple), drop = FALSE])
  c(columns, Filter(function(part) any(part != part[[1]]), as.list(parts)))
}

# A model frame's column as a vector or a factor.
as_plain <- function(column) {
  if (is.character(column)) column <- factor(column)
  # To MatchIt, the level that addNA() makes is a category like any other.
  if (is.factor(column)) levels(column)[is.na(levels(column))] <- "<NA>"
  if (is.matrix(column)) as.vector(column) else column
}

# The treatment as a named `column`, and its value for the `treated`.
treatment_column <- function(m, data) {
  left <- m$formula[[2]]
  name <- deparse1(left, backtick = !is.name(left))
  values <- if (name %in% names(data)) data[[name]] else unname(m$treat)
  list(column = stats::setNames(list(values), name), treated = as.vector(values)[m$treat == 1][[1]])
}

# What to call the column of MatchIt's score.
score_name <- function(m) {
  if (identical(m$info$distance, "user")) return("distance")
  if (isTRUE(startsWith(format(m$info$link), "linear"))) "linear propensity score" else
    "propensity score"
}

# MatchIt keeps each in its column's units. One that was given in SDs is put back into them.
caliper_widths <- function(m, table, score, keeps_rows) {
  widths <- list()
  pairs <- matched_rows(m)
  for (k in seq_along(m$caliper)) {
    column <- if (nzchar(names(m$caliper)[[k]])) names(m$caliper)[[k]] else score
    values <- as.numeric(table[[column]])
    width <- m$caliper[[k]]
    is_broken <- abs(values[pairs[, 1]] - values[pairs[, 2]]) > width * ROUNDING
    if (any(is_broken)) {
      warning(
        "MatchIt did not keep to its caliper on '", column, "' in ", sum(is_broken), " of ",
        nrow(pairs), " pairs, so that caliper is left out. Version 4.5.1 has this fault; ",
        "update MatchIt, and match again.", call. = FALSE
      )
      next
    }
    in_sds <- width / stats::sd(values)
    is_round <- keeps_rows && width > 0 && abs(in_sds / signif(in_sds, 4) - 1) < 1e-13
    widths[[column]] <- if (is_round) sprintf("%.4gsd", in_sds) else width * ROUNDING
  }
  if (length(widths)) widths
}

# A row for each pair: the numbers of its treated row and its control row.
matched_rows <- function(m) {
  if (is.null(m$subclass)) {
    partners <- m$match.matrix
    ids <- cbind(rownames(partners)[row(partners)], c(partners))[!is.na(c(partners)), , drop = FALSE]
    pairs <- matrix(match(ids, names(m$treat)), ncol = 2)
    return(if (estimand_of(m) == "atc") pairs[, 2:1, drop = FALSE] else pairs)
  }
  members <- data.frame(set = as.integer(m$subclass), row = seq_along(m$treat))
  is_matched <- !is.na(members$set)
  pairs <- merge(members[is_matched & m$treat == 1, ], members[is_matched & m$treat == 0, ], "set")
  unname(as.matrix(pairs[-1]))
}

# MatchIt's distance, as coordinates in which it is Euclidean. It is not always the textbook's: a
# factor in an interaction counts differently, for one. Its public functions give only the matrix of
# all distances, which a large study has no room for.
distance_space <- function(m, data, terms, added) {
  on <- if (is.null(m$mahvars)) terms else stats::terms(m$mahvars, data = data)
  kind <- Find(is.character, list(m$info$transform, m$call$k2k.method, "mahalanobis"))
  is_plain <- kind == "mahalanobis" && is.null(m$mahvars)
  if (!kind %in% names(DISTANCES) || !length(labels(on)) || (is_plain && length(added))) return(NULL)

  transform <- utils::getFromNamespace("transform_covariates", "MatchIt")
  formula <- stats::reformulate(labels(on), env = environment(m$formula))
  coordinates <- transform(formula, data, method = kind, treat = m$treat, discarded = m$discarded)
  # Equal rows must stay tied, whatever the rounding.
  rows <- do.call(paste, c(unname(term_columns(formula, data)), sep = "\r"))
  list(
    coordinates = as.data.frame(unname(coordinates[match(rows, rows), , drop = FALSE])),
    description = paste0(
      "MatchIt's ", DISTANCES[[kind]], " distance on ", toString(sQuote(labels(on), FALSE))
    )
  )
}

# CEM with k2k keeps its pairs and forgets its strata, so the call is made again without k2k.
coarsened_strata <- function(m, data) {
  if (m$info$method != "cem") return(NULL)
  call <- m$call
  call[[1]] <- MatchIt::matchit
  call[c("formula", "data", "k2k")] <- list(m$formula, data, FALSE)
  strata <- tryCatch(
    as.integer(suppressWarnings(eval(call, environment(m$formula)))$subclass),
    error = function(error) NULL
  )
  pairs <- matched_rows(m)
  if (is.null(strata) || !isTRUE(all(strata[pairs[, 1]] == strata[pairs[, 2]]))) {
    refuse(
      "the call to matchit() no longer gives the strata that these pairs were made in. Match ",
      "again, or give a data frame with `set_column`."
    )
  }
  # A unit without a stratum can have no partner.
  factor(ifelse(is.na(strata), -m$treat, strata))
}

# The command has no option for anti-exact keys, so the pairs that they allow are spelt out.
anti_exact_pairs <- function(m, data) {
  if (!length(m$info$antiexact)) return(NULL)
  groups <- list(treated = which(m$treat == 1), control = which(m$treat == 0))
  if (prod(lengths(groups)) > MOST_LISTED_PAIRS) {
    refuse(
      "with antiexact, every pair must be listed, and this study has more than ",
      MOST_LISTED_PAIRS / 1e6, " million"
    )
  }
  pairs <- expand.grid(lapply(groups, unname))
  for (name in m$info$antiexact) {
    pairs <- pairs[m$X[[name]][pairs$treated] != m$X[[name]][pairs$control], ]
  }
  # As factors, the ids are written once each.
  pairs[] <- lapply(pairs, structure, levels = row.names(data), class = "factor")
  pairs
}
