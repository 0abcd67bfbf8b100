# Draws any method's charts in base graphics. The command says what is in them.

plot.sitefit_result <- function(x, which = NULL, col = NULL, legend = NULL, ...) {
  charts <- parts_of(x)$charts
  if (length(charts) == 0) lacks(x, "plot")
  which <- which %||% 1
  if (length(which) != 1 || !which %in% c(names(charts), seq_along(charts))) {
    wrong_argument("There is no such plot.", paste0("Use one of: ", toString(names(charts)), "."))
  }
  chart <- charts[[which]]
  is_curve <- parts_of(x)$traits$is_curve
  if (is_curve && is.null(chart[["layout"]])) chart <- as_separate_points(chart)
  kind <- if (is_curve) chart$layout else chart$kind
  is_by_name <- kind %in% c("forest", "bars")
  series <- lapply(chart$series, new_series, is_by_name)
  if (!is_curve && !any(is.finite(gathered(series, "y")))) lacks(x, "estimate to plot")
  col <- rep_len(col %||% grDevices::palette.colors(8)[c(6, 7, 4, 8, 2, 3, 1)], length(series))
  draw <- switch(kind,
    forest = draw_forest, bars = draw_bars, lines = draw_lines, steps = draw_steps,
    together = draw_points_together, apart = draw_points_apart, table = draw_points_as_table
  )
  draw(chart, series, col, list(...))
  labels <- vapply(series, `[[`, "", "label")
  needs_legend <- length(labels) %in% 2:12 || (length(labels) == 1 && isTRUE(chart$lacks_groups))
  if (needs_legend && !isFALSE(legend) && !kind %in% c("apart", "table")) {
    place <- legend %||% emptiest_corner(series, is_by_name)
    graphics::legend(place, legend = labels, fill = col, bty = "n")
  }
  invisible(x)
}

new_series <- function(said, is_by_name) {
  y <- as_vector(said$y)
  limit <- function(name) if (is.null(said[[name]])) y * NA else as_vector(said[[name]])
  x <- if (is_by_name) as_texts(said$x) else as_vector(said$x)
  list(label = said$label %||% "", x = x, y = y, low = limit("low"), high = limit("high"))
}

gathered <- function(series, names) unlist(lapply(series, `[`, names), use.names = FALSE)

span <- function(values, is_log = FALSE) range(values[is.finite(values) & (!is_log | values > 0)])

# The user's arguments prevail.
draw_axes <- function(chart, given, ...) {
  own <- list(
    x = NA, type = "n", main = chart$title, xlab = chart$x_label, ylab = chart$y_label, las = 1,
    log = if (isTRUE(chart$log_axis)) "x" else "", ...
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

# For a fitted model's own smooth curve, which the result gives at many close points.
draw_lines <- function(chart, series, col, given) {
  heights <- gathered(series, c("y", "low", "high"))
  draw_axes(chart, given, xlim = span(gathered(series, "x"), chart$log_axis), ylim = span(heights))
  for (number in seq_along(series)) {
    each <- series[[number]]
    graphics::matlines(
      each$x, cbind(each$y, each$low, each$high),
      col = col[number], lty = c(1, 3, 3), lwd = c(2, 1, 1)
    )
    if (length(each$x) <= 12) graphics::points(each$x, each$y, pch = 20, col = col[number])
  }
}

# A rounded plan gives a whole curve as a step curve. Its chart starts each group at the origin.
as_step_curves <- function(chart, events_per_step) {
  has_estimate <- vapply(chart$series, function(each) length(unlist(each$y)) > 1, NA)
  absent <- vapply(chart$series[!has_estimate], `[[`, "", "label")
  chart$series <- chart$series[has_estimate]
  chart$lacks_groups <- length(absent) > 0
  chart$layout <- if (any(has_estimate)) "steps" else "table"
  chart$note <- if (any(has_estimate)) {
    paste0(
      "A curve moves only after ", events_per_step, " events or more, and is drawn as far as it ",
      "was released. The bands are 95% confidence intervals.",
      if (chart$lacks_groups) paste0(" There is no estimate for ", toString(quoted(absent)), ".")
    )
  } else {
    "There is no figure, because there were too few patients to give an estimate at any time."
  }
  chart
}

draw_steps <- function(chart, series, col, given) {
  draw_time_axes(chart, series, given)
  corners <- lapply(series, corners_of_steps)
  can_tint <- !isFALSE(grDevices::dev.capabilities()$semiTransparency)
  for (number in seq_along(series)) {
    each <- corners[[number]]
    graphics::polygon(
      c(each$x, rev(each$x)), c(each$low, rev(each$high)),
      col = if (can_tint) grDevices::adjustcolor(col[number], 0.18) else NA,
      border = if (can_tint) NA else col[number], lty = "dotted"
    )
  }
  for (number in seq_along(series)) {
    graphics::lines(corners[[number]]$x, corners[[number]]$y, col = col[number], lwd = 2)
  }
  message(chart$note)
}

# Each level holds until the next time, and the last time ends the curve. Where there is no
# interval, as before a curve's first move, the band has no width.
corners_of_steps <- function(each) {
  twice <- rep(which(!is.na(each$y)), each = 2)
  heights <- lapply(each[c("y", "low", "high")], function(height) {
    utils::head(ifelse(is.na(height), each$y, height)[twice], -1)
  })
  c(list(x = each$x[twice[-1]]), heights)
}

# Any other curve is known only at the times that were released. So its points are never joined,
# and the command chooses a layout in which groups meet only at times that they share.

# An older command, or a result that it saved, has no such layout, and adds a point at the origin.
as_separate_points <- function(chart) {
  without_origin <- function(each) {
    each[c("x", "y", "low", "high")] <- lapply(each[c("x", "y", "low", "high")], `[`, -1)
    each
  }
  series <- Filter(function(each) length(unlist(each$y)) > 0, lapply(chart$series, without_origin))
  is_drawn <- length(series) %in% 1:6
  chart$series <- series
  chart$layout <- if (is_drawn) "apart" else "table"
  chart$note <- if (is_drawn) {
    "Each point is a released estimate, with its 95% confidence interval."
  } else {
    "There is no figure, because there is no estimate or there are too many groups."
  }
  chart
}

draw_points_together <- function(chart, series, col, given) {
  draw_time_axes(chart, series, given)
  # The groups stand a hair apart, so that their intervals do not cover each other.
  hair <- diff(graphics::par("usr")[1:2]) * min(0.008, 0.03 / length(series))
  for (number in seq_along(series)) {
    draw_points(series[[number]], col[number], hair * (number - (length(series) + 1) / 2))
  }
  message(chart$note)
}

draw_points_apart <- function(chart, series, col, given) {
  if (length(series) > 1) {
    before <- graphics::par(mfrow = grDevices::n2mfrow(length(series)))
    on.exit(graphics::par(before))
  }
  for (number in seq_along(series)) {
    draw_time_axes(chart, series, given)
    graphics::mtext(series[[number]]$label, line = 0.2, adj = 0, cex = graphics::par("cex"))
    draw_points(series[[number]], col[number], 0)
  }
  message(chart$note)
}

# In place of a figure: the reason, and the estimates if they fit.
draw_points_as_table <- function(chart, series, col, given) {
  rows <- unlist(lapply(series, function(each) {
    sprintf("%s, at %g: %.3g (%.3g to %.3g)", each$label, each$x, each$y, each$low, each$high)
  }))
  if (length(rows) > 12) rows <- "Print the result to see its estimates."
  graphics::plot.new()
  graphics::title(main = given[["main"]] %||% chart$title)
  lines <- c(strwrap(chart$note, 70), "", rows)
  graphics::text(0, 1, paste(lines, collapse = "\n"), adj = c(0, 1), cex = 0.85, xpd = NA)
  message(chart$note)
}

draw_time_axes <- function(chart, series, given) {
  heights <- span(c(0, gathered(series, c("y", "low", "high"))))
  draw_axes(chart, given, xlim = span(c(0, gathered(series, "x"))), ylim = heights)
}

draw_points <- function(each, col, shift) {
  is_dense <- length(each$x) > 40
  faint <- grDevices::adjustcolor(col, red.f = 0.3, green.f = 0.3, blue.f = 0.3,
                                  offset = c(0.7, 0.7, 0.7, 0))
  graphics::segments(each$x + shift, each$low, y1 = each$high, col = if (is_dense) faint else col)
  graphics::points(each$x + shift, each$y, pch = 20, col = col, cex = if (is_dense) 0.6 else 1.2)
}

emptiest_corner <- function(series, is_by_name) {
  if (is_by_name) return("topright")
  across <- graphics::grconvertX(gathered(series, "x"), to = "npc")
  up <- graphics::grconvertY(gathered(series, "y"), to = "npc")
  corners <- list(topright = c(1, 1), topleft = c(0, 1), bottomleft = c(0, 0), bottomright = 1:0)
  room <- vapply(corners, function(at) min((across - at[1])^2 + (up - at[2])^2, na.rm = TRUE), 0)
  names(which.max(room))
}
