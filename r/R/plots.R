# Draws any method's charts in base graphics. The command says what is in them.

plot.sitefit_result <- function(x, which = NULL, col = NULL, legend = NULL, ...) {
  charts <- parts_of(x)$charts
  if (length(charts) == 0) lacks(x, "plot")
  which <- which %||% 1
  if (length(which) != 1 || !which %in% c(names(charts), seq_along(charts))) {
    wrong_argument("There is no such plot.", paste0("Use one of: ", toString(names(charts)), "."))
  }
  chart <- charts[[which]]
  is_by_name <- chart$kind %in% c("forest", "bars")
  series <- lapply(chart$series, new_series, is_by_name)
  if (!any(is.finite(gathered(series, "y")))) lacks(x, "estimate to plot")
  col <- rep_len(col %||% grDevices::palette.colors(8)[c(6, 7, 4, 8, 2, 3, 1)], length(series))
  switch(chart$kind,
    forest = draw_forest(chart, series, col, list(...)),
    bars = draw_bars(chart, series, col, list(...)),
    draw_curves(chart, series, col, list(...))
  )
  labels <- vapply(chart$series, function(each) each$label %||% "", "")
  if (length(labels) %in% 2:12 && !isFALSE(legend)) {
    place <- legend %||% emptiest_corner(series, is_by_name)
    graphics::legend(place, legend = labels, fill = col, bty = "n")
  }
  invisible(x)
}

new_series <- function(said, is_by_name) {
  y <- as_vector(said$y)
  limit <- function(name) if (is.null(said[[name]])) y * NA else as_vector(said[[name]])
  x <- if (is_by_name) as_texts(said$x) else as_vector(said$x)
  list(x = x, y = y, low = limit("low"), high = limit("high"))
}

gathered <- function(series, names) unlist(lapply(series, `[`, names), use.names = FALSE)

span <- function(values, is_log = FALSE) range(values[is.finite(values) & (!is_log | values > 0)])

# The user's arguments prevail.
draw_axes <- function(chart, given, ...) {
  own <- list(
    x = NA, type = "n", main = chart$title, xlab = chart$x_label, ylab = chart$y_label, las = 1,
    log = if (chart$log_axis) "x" else "", ...
  )
  do.call(graphics::plot.default, utils::modifyList(own, given))
  graphics::abline(v = chart$reference, lty = "dashed", col = "grey50")
}

# Where the series of this number stands beside the others, at each of its labels.
places_of <- function(series, number, names, room) {
  match(series[[number]]$x, names) + room * ((number - 0.5) / length(series) - 0.5)
}

draw_forest <- function(chart, series, col, given) {
  names <- unique(gathered(series, "x"))
  margins <- graphics::par("mai")
  wanted <- max(graphics::strwidth(names, "inches")) + 0.4
  margins[2] <- min(max(margins[2], wanted), graphics::par("fin")[1] / 2)
  before <- graphics::par(mai = margins)
  on.exit(graphics::par(before))
  reach <- span(c(gathered(series, c("y", "low", "high")), chart$reference), chart$log_axis)
  draw_axes(chart, given, xlim = reach, ylim = c(length(names) + 0.5, 0.5), yaxt = "n")
  graphics::axis(2, seq_along(names), names, las = 1, tick = FALSE)
  for (number in seq_along(series)) {
    at <- places_of(series, number, names, 0.6)
    graphics::segments(series[[number]]$low, at, series[[number]]$high, col = col[number], lwd = 2)
    graphics::points(series[[number]]$y, at, pch = 15, col = col[number])
  }
}

draw_bars <- function(chart, series, col, given) {
  names <- unique(gathered(series, "x"))
  reach <- span(c(0, gathered(series, c("y", "low", "high"))))
  draw_axes(chart, given, xlim = c(0.5, length(names) + 0.5), ylim = reach, xaxt = "n")
  graphics::axis(1, seq_along(names), names, tick = FALSE)
  half <- 0.4 / length(series)
  for (number in seq_along(series)) {
    at <- places_of(series, number, names, 0.8)
    graphics::rect(at - half, 0, at + half, series[[number]]$y, col = col[number], border = NA)
    graphics::segments(at, series[[number]]$low, at, series[[number]]$high)
  }
}

draw_curves <- function(chart, series, col, given) {
  heights <- c(gathered(series, c("y", "low", "high")), if (chart$kind == "steps") 0)
  draw_axes(chart, given, xlim = span(gathered(series, "x"), chart$log_axis), ylim = span(heights))
  type <- if (chart$kind == "steps") "s" else "l"
  for (number in seq_along(series)) {
    each <- series[[number]]
    graphics::matlines(
      each$x, cbind(each$y, each$low, each$high),
      type = type, col = col[number], lty = c(1, 3, 3), lwd = c(2, 1, 1)
    )
    if (length(each$x) <= 12) graphics::points(each$x, each$y, pch = 20, col = col[number])
  }
}

emptiest_corner <- function(series, is_by_name) {
  if (is_by_name) return("topright")
  across <- graphics::grconvertX(gathered(series, "x"), to = "npc")
  up <- graphics::grconvertY(gathered(series, "y"), to = "npc")
  corners <- list(topright = c(1, 1), topleft = c(0, 1), bottomleft = c(0, 0), bottomright = 1:0)
  room <- vapply(corners, function(at) min((across - at[1])^2 + (up - at[2])^2, na.rm = TRUE), 0)
  names(which.max(room))
}
