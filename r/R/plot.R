# The report's main picture: one matching, the draws and the reruns, against the proved range.

COLOURS <- c(rejects = "#0072B2", accepts = "#D55E00", range = "#56B4E9", band = "#EBF6FC")

plot.robust_test <- function(x, xlim = NULL, xlab = NULL, ...) {
  source <- source_of(x)
  range <- x$mean_difference
  if (is.null(range) || is.null(x$interval)) {
    refuse("there is nothing to plot, as the range of the mean difference was not worked out")
  }
  one <- if (is.null(x$yours)) x$closest else x$yours
  labels <- c(
    if (!is.null(one)) if (is.null(x$yours)) "closest matching" else "your matching",
    vapply(source$chance, function(each) each$label, character(1)),
    paste0("all matchings\n", if (range$proved && x$interval$proved) "(proved)" else "found")
  )
  last <- length(labels)
  if (is.null(xlim)) {
    estimates <- lapply(source$chance, function(each) each$estimates)
    shown <- list(x$null, x$interval[c("low", "high")], one[c("ci_low", "ci_high")], estimates)
    xlim <- base::range(unlist(shown), finite = TRUE)
  }
  # The fonts of pdf() have no minus sign.
  if (is.null(xlab)) xlab <- gsub("\u2212", "-", source$axis)

  before <- graphics::par(mar = c(6.5, 9, 2.5, 1), las = 1)
  on.exit(graphics::par(before))
  graphics::plot.default(
    NA, xlim = xlim, ylim = c(last + 0.5, 0.5), yaxt = "n", ylab = "",
    xlab = xlab, ...,
    panel.first = graphics::rect(range$min, 0, range$max, last + 1, col = COLOURS[["band"]], lty = 0)
  )
  graphics::axis(2, seq_len(last), labels, tick = FALSE)
  graphics::abline(v = x$null, lty = "dotted")
  if (!is.null(one)) {
    graphics::segments(one$ci_low, 1, one$ci_high)
    draw_dots(one$mean_difference, 1, one$rejects, cex = 1.6, lwd = 2)
  }
  for (k in seq_along(source$chance)) {
    each <- lapply(source$chance[[k]], unlist)
    # Multiples of the golden ratio spread the dots, and leave the user's random numbers alone.
    offsets <- 0.6 * ((seq_along(each$estimates) * 0.618034) %% 1 - 0.5)
    draw_dots(each$estimates, k + (!is.null(one)) + offsets, each$rejects, cex = 0.4)
  }
  graphics::segments(range$min, last, range$max, lwd = 12, lend = "butt", col = COLOURS[["range"]])
  graphics::segments(x$interval$low, last, x$interval$high)
  draw_legend(x)
  invisible(x)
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
