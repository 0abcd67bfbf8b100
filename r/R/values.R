# R's values as JSON's, and back.

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value

without_nulls <- function(values) values[!vapply(values, is.null, NA)]

# In the C locale R takes unmarked text for ASCII, and would spell its other bytes out.
as_utf8 <- function(text) {
  text <- as.character(text)
  is_native <- Encoding(text) == "unknown" & !is.na(text)
  converted <- iconv(text[is_native], "", "UTF-8")
  kept <- text[is_native]
  Encoding(kept) <- "UTF-8"
  text[is_native] <- ifelse(is.na(converted), kept, converted)
  enc2utf8(text)
}

sound_text <- function(text) {
  text <- as_utf8(text)
  if (!all(validUTF8(text))) {
    wrong_argument("Some text is in an unknown encoding.", "Convert it with iconv().")
  }
  text
}

one_text <- function(value, name) {
  if (!is.character(value) || length(value) != 1 || is.na(value)) {
    wrong_argument(paste0("`", name, "` is not one piece of text."), "Give it in quotes.")
  }
  sound_text(value)
}

optional_text <- function(value, name) if (!is.null(value)) one_text(value, name)

optional_choice <- function(value, name, choices) {
  if (is.null(value)) return(NULL)
  if (!is.atomic(value) || length(value) != 1 || !value %in% choices) {
    listed <- paste(if (is.character(choices)) quoted(choices) else choices, collapse = " or ")
    wrong_argument(paste0("`", name, "` is not ", listed, "."), "Give one, or leave it out.")
  }
  choices[match(value, choices)]
}

one_path <- function(value, name) sound_text(path.expand(one_text(value, name)))

texts <- function(value) if (!is.null(value)) I(sound_text(value))

has_names <- function(values) {
  names <- names(values)
  length(values) == 0 || (!is.null(names) && all(nzchar(names) & !is.na(names)) &&
    !anyDuplicated(names))
}

as_object <- function(values, what) {
  if (!has_names(values)) {
    wrong_argument(paste("Each of", what, "needs a name of its own."), "Give list(name = ...).")
  }
  stats::setNames(as.list(values), sound_text(names(values)))
}

# These keys hold several values, even if R was given just one.
plural_keys <- c("times", "lambdas", "range", "breaks", "at")

# With `keeps_names`, a named vector is a table, as in c("1" = "male").
as_plain <- function(value, key, keeps_names = FALSE) {
  if (is.data.frame(value) || !(is.list(value) || is.atomic(value) || is.null(value))) {
    wrong_argument(paste0("`", key, "` is not text, numbers or a list of those."), "Correct it.")
  }
  if (is.list(value) && length(value) > 0 && is.null(names(value))) {
    return(lapply(value, as_plain, key, keeps_names))
  }
  if (is.list(value) || (keeps_names && !is.null(names(value)))) {
    entries <- as_object(value, paste0("`", key, "`"))
    return(Map(as_plain, entries, names(entries), list(keeps_names)))
  }
  if (is.null(value)) return(NULL)
  if (is.character(value) || is.factor(value) || inherits(value, "Date")) value <- sound_text(value)
  if (key %in% plural_keys) I(as.vector(value)) else as.vector(value)
}

# jsonlite's own simplifying would take the text "NA" for a missing value.
simplified <- function(value) {
  if (!is.list(value) || length(value) == 0) return(value)
  if (is_row(value)) return(as_vector(value))
  is_matrix <- is.null(names(value)) && all(vapply(value, is_row, NA)) &&
    length(unique(lengths(value))) == 1
  if (is_matrix) do.call(rbind, lapply(value, as_vector)) else lapply(value, simplified)
}

is_row <- function(value) {
  is.list(value) && is.null(names(value)) && !any(vapply(value, is.list, NA))
}

as_vector <- function(cells, missing = NA_real_) {
  is_missing <- lengths(cells) == 0
  cells[is_missing] <- if (all(is_missing)) missing else NA
  c(missing[0], unlist(cells))
}

as_texts <- function(cells) as_vector(cells, NA_character_)

# Marked as JSON already, so that megabytes need not be searched for quotes.
pack_numbers <- function(numbers) {
  bytes <- writeBin(as.double(numbers), raw(), endian = "little")
  structure(paste0("\"", processx::base64_encode(bytes), "\""), class = "json")
}

unpack_numbers <- function(text) {
  bytes <- jsonlite::base64_dec(text)
  numbers <- readBin(bytes, "double", length(bytes) / 8, endian = "little")
  replace(numbers, is.na(numbers), NA)
}
