# Data frames on their way to the command. Numbers go as their bits, and all else as places in a
# list of texts, so that nothing is rounded or parsed on the way.

most_levels <- 501 # one more than a factor may have

pack_frame <- function(rows, name) {
  require_frame(rows, name)
  row_names <- attr(rows, "row.names")
  list(row_names = pack_column(row_names, ""), columns = each_column(rows, pack_column))
}

# Of an example, the command needs only what each column is.
describe_frame <- function(rows, name) {
  require_frame(rows, name)
  each_column(rows, describe_column)
}

require_frame <- function(rows, name) {
  if (!is.data.frame(rows)) wrong_argument(paste(name, "is not a data frame."), "Give one.")
}

each_column <- function(rows, pack) {
  names <- sound_text(names(rows))
  lapply(which(!is.na(names)), function(at) pack(rows[[at]], names[at]))
}

pack_column <- function(values, name) {
  column <- read_column(values)
  if (column$kind == "unusable") return(c(column, name = name))
  list(
    name = name, kind = column$kind, unit = column$unit %||% "",
    levels = I(column$levels %||% character()), content = pack_numbers(column$numbers)
  )
}

describe_column <- function(values, name) {
  column <- read_column(values)
  if (column$kind == "unusable") return(c(column, name = name))
  recorded <- column$numbers[is.finite(column$numbers)]
  distinct <- sort(unique(recorded))
  label <- attr(values, "label", exact = TRUE)
  has_label <- is.character(label) && length(label) == 1 && !is.na(label)
  contrasts <- attr(values, "contrasts") %||% getOption("contrasts")[[1 + is.ordered(values)]]
  list(
    name = name, kind = column$kind, unit = column$unit %||% "",
    levels = I(utils::head(column$levels %||% distinct, most_levels)),
    recorded = length(recorded), distinct = length(distinct),
    label = if (has_label) sound_text(label) else "",
    has_contrasts = !is.null(column$levels) && !identical(contrasts, "contr.treatment")
  )
}

read_column <- function(values) {
  if (inherits(values, "POSIXlt")) values <- as.POSIXct(values)
  is_plain <- typeof(values) %in% c("logical", "integer", "double", "character")
  if (!is_plain || NCOL(values) != 1) {
    return(unusable("is not one number, text or date for each row. Convert it, or split it up."))
  }
  if (inherits(values, "integer64")) {
    if (!requireNamespace("bit64", quietly = TRUE)) return(unusable("needs the package bit64."))
    return(coded("text", as.character(values)))
  }
  if (is.factor(values)) {
    if (anyNA(levels(values))) return(unusable("has NA as a level. Give that level a name."))
    return(with_levels("factor", as.integer(values), levels(values)))
  }
  if (is.logical(values)) return(with_levels("logical", values + 1, c("FALSE", "TRUE")))
  if (is.character(values)) return(coded("text", as.vector(values)))
  if (inherits(values, "Date")) return(dated(values, "%Y-%m-%d"))
  # With its zone's offset, so that both the day and the time that has passed are kept.
  if (inherits(values, "POSIXct")) return(dated(values, "%Y-%m-%dT%H:%M:%OS6%z"))
  numbers <- as.double(unclass(values))
  numbers[is.na(values)] <- NA # a class may have missing codes of its own, as SPSS's do
  list(kind = "number", numbers = numbers, unit = if (inherits(values, "difftime")) units(values))
}

dated <- function(values, form) {
  distinct <- unique(values)
  coded("date", format(distinct, form)[match(as.double(values), as.double(distinct))])
}

# In the order that factor() would give.
coded <- function(kind, text) {
  levels <- unique(text[!is.na(text)])
  if (length(levels) <= most_levels && all(validUTF8(as_utf8(levels)))) levels <- sort(levels)
  with_levels(kind, match(text, levels), levels)
}

with_levels <- function(kind, places, levels) {
  levels <- as_utf8(levels)
  if (!all(validUTF8(levels))) {
    return(unusable("has text in an unknown encoding. Convert it with iconv()."))
  }
  list(kind = kind, numbers = places, levels = levels)
}

unusable <- function(problem) list(kind = "unusable", problem = problem)
