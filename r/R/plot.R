# The report's main picture: the answer, one matching, those that were averaged, and the worst case.

COLOURS <- c(rejects = "#0072B2", accepts = "#D55E00", range = "#56B4E9")
# On each side, as a share of what the other figures span.
ROOM_FOR_THE_WORST_CASE <- 0.25

plot.robust_test <- function(x, xlim = NULL, xlab = NULL, ...) {
  picture <- source_of(x)$picture
  tests <- as_frame(picture$tests)
  chance <- lapply(picture$chance, unlist)
  worst <- lapply(picture$worst_case, unlist)
  labels <- c(tests$label, chance$label, if (length(worst)) "chosen by\nthe outcomes")
  if (is.null(xlim)) {
    shown <- c(picture$no_effect, tests$ci_low, tests$ci_high, chance$estimates)
    xlim <- if (picture$is_ratio) exp(span_of(log(shown), log(as.double(worst$ends)))) else
      span_of(shown, worst$ends)
  }
  # The fonts of pdf() have no minus sign.
  if (is.null(xlab)) xlab <- gsub("\u2212", "-", picture$axis)

  before <- graphics::par(mar = c(6.5, 9, 2.5, 1), las = 1)
  on.exit(graphics::par(before))
  graphics::plot.default(
    NA, xlim = xlim, ylim = c(length(labels) + 0.5, 0.5), yaxt = "n", ylab = "", xlab = xlab,
    log = if (picture$is_ratio) "x" else "", ...
  )
  graphics::axis(2, seq_along(labels), labels, tick = FALSE)
  graphics::abline(v = picture$no_effect, lty = "dotted")
  if (nrow(tests)) {
    graphics::segments(tests$ci_low, seq_len(nrow(tests)), tests$ci_high)
    draw_dots(tests$estimate, seq_len(nrow(tests)), tests$p <= x$alpha, cex = 1.6, lwd = 2)
  }
  if (length(chance)) {
    # Multiples of the golden ratio spread the dots, and leave the user's random numbers alone.
    offsets <- 0.6 * ((seq_along(chance$estimates) * 0.618034) %% 1 - 0.5)
    draw_dots(chance$estimates, nrow(tests) + 1 + offsets, chance$rejects, cex = 0.4)
  }
  if (length(worst)) draw_worst_case(worst, length(labels), range(xlim))
  draw_legend(x)
  invisible(x)
}

# The axis spans these values. The worst case can be many times as wide, and widens it only a little.
span_of <- function(values, worst) {
  span <- range(values, finite = TRUE)
  room <- if (diff(span) > 0) ROOM_FOR_THE_WORST_CASE * diff(span) else Inf
  range(span, pmin(pmax(worst, span[[1]] - room), span[[2]] + room))
}

# A band with its ends' values, and an arrow where it goes on beyond the axis.
draw_worst_case <- function(worst, row, xlim) {
  ends <- pmin(pmax(worst$ends, xlim[[1]]), xlim[[2]])
  colour <- COLOURS[["range"]]
  graphics::segments(ends[[1]], row, ends[[2]], lwd = 12, lend = "butt", col = colour)
  for (side in 1:2) {
    if (ends[[side]] != worst$ends[[side]]) {
      across <- graphics::grconvertX(ends[[side]], to = "npc") + c(-0.03, 0.03)[[side]]
      tip <- graphics::grconvertX(across, "npc")
      graphics::polygon(c(ends[[side]], tip, ends[[side]]), row + c(-0.15, 0, 0.15), col = colour,
                        border = NA)
    }
    graphics::text(ends[[side]], row + c(-0.28, 0.28)[[side]], worst$labels[[side]], adj = side - 1)
  }
}

draw_dots <- function(x, y, rejects, ...) {
  graphics::points(x, y, pch = ifelse(rejects, 16, 4), col = COLOURS[2 - rejects], ...)
}

draw_legend <- function(x) {
  keys <- c(
    "rejects", "does not reject", paste0(100 * (1 - x$alpha), "% interval"),
    if (x$null == 0) "no effect" else "the null effect"
  )
  graphics::legend(
    graphics::grconvertX(0.5, "nfc"), graphics::grconvertY(0, "nfc"), paste0(keys, "   "),
    pch = c(16, 4, NA, NA), lty = c(0, 0, 1, 3), col = c(COLOURS[1:2], "black", "black"),
    xjust = 0.5, yjust = 0, horiz = TRUE, bty = "n", cex = 0.85, xpd = NA
  )
}
