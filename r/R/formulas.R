# Formulas and conditions as text. No name in them is looked up in R, unless it is written .(name):
# else an object that happened to share a variable's name would go into the plan.

most_values <- 500 # in a list, as the command allows

formula_text <- function(formula) {
  if (is.null(formula)) return(NULL)
  if (is.character(formula)) return(one_text(formula, "formula"))
  if (!inherits(formula, "formula")) {
    wrong_argument("`formula` is not a formula.", "Write one, as in Surv(time, dead) ~ age.")
  }
  as_text(with_values(as.call(as.list(formula)), environment(formula)))
}

# Of an argument as it was written: bare, in quotes, or after a tilde.
expression_text <- function(written, environment, name) {
  written <- with_values(written, environment)
  if (is.null(written)) return(NULL)
  if (is.character(written)) return(one_text(written, name))
  if (!is.language(written) || is_call_of(written, "c")) {
    wrong_argument(
      paste0("`", name, "` is given as values, and the rows are at the sites."),
      "Write it in terms of the plan's variables."
    )
  }
  is_formula <- is_call_of(written, "~") && length(written) == 2
  as_text(if (is_formula) written[[2]] else written)
}

is_call_of <- function(node, name) is.call(node) && identical(node[[1]], as.name(name))

with_values <- function(node, environment) {
  if (!is.call(node)) return(node)
  if (is_call_of(node, ".") && length(node) == 2) {
    return(as_literal(eval(node[[2]], environment)))
  }
  map_arguments(node, function(part) with_values(part, environment))
}

# A sum nests as deeply as it is long, so that is followed by a loop.
map_arguments <- function(node, change) {
  is_sum <- function(node) is_call_of(node, "+") && length(node) == 3
  if (!is_sum(node)) return(as.call(c(node[[1]], lapply(as.list(node)[-1], change))))
  terms <- list()
  while (is_sum(node)) {
    terms <- c(list(node[[3]]), terms)
    node <- node[[2]]
  }
  Reduce(function(sum, term) call("+", sum, change(term)), terms, change(node))
}

as_literal <- function(value) {
  if (is.language(value)) return(value)
  if (is.factor(value)) value <- as.character(value)
  is_plain <- !is.object(value) && (is.numeric(value) || is.character(value) || is.logical(value))
  if (!is_plain || !length(value) %in% seq_len(most_values)) {
    wrong_plan(
      paste("What is inside .() is not 1 to", most_values, "numbers or texts."),
      "Convert it, as with as.numeric()."
    )
  }
  values <- as.list(unname(if (is.numeric(value)) as.double(value) else value))
  if (length(values) == 1) values[[1]] else as.call(c(quote(c), values))
}

# deparse() rounds numbers, and spells letters out that the locale lacks. So it is given stand-ins.
as_text <- function(node) {
  spellings <- character()
  with_stand_ins <- function(node) {
    if (is.call(node)) return(map_arguments(node, with_stand_ins))
    spelling <- own_spelling(node)
    if (is.null(spelling)) return(node)
    spellings <<- c(spellings, spelling)
    stand_in <- as.name(paste0(".sitefit_", length(spellings), "_"))
    if (is.numeric(node) && node < 0) call("-", stand_in) else stand_in
  }
  text <- paste(trimws(deparse(with_stand_ins(node), 500L, backtick = TRUE)), collapse = " ")
  replace_each(text, "[.]sitefit_[0-9]+_", function(found) {
    spellings[as.integer(gsub("\\D", "", found))]
  })
}

replace_each <- function(text, pattern, replacements_of) {
  places <- gregexpr(pattern, text)
  regmatches(text, places) <- list(replacements_of(regmatches(text, places)[[1]]))
  text
}

own_spelling <- function(node) {
  if (is.name(node)) {
    name <- name_text(node)
    if (all(charToRaw(name) < 128) && !startsWith(name, ".sitefit_")) return(NULL)
    is_bare <- grepl("^\\p{L}[\\p{L}\\p{Nd}._]*$", name, perl = TRUE)
    return(if (is_bare) name else paste0("`", name, "`"))
  }
  if (length(node) != 1 || !is.atomic(node) || is.na(node)) return(NULL)
  if (is.character(node)) {
    return(paste0("\"", gsub("([\"\\\\])", "\\\\\\1", sound_text(node)), "\""))
  }
  if (is.double(node) && is.finite(node)) {
    spelling <- deparse(abs(node))
    if (as.numeric(spelling) == abs(node)) spelling else sprintf("%.17g", abs(node))
  }
}

# Where the locale lacks a letter, R has already written it as <U+00E5> in the name.
name_text <- function(name) {
  replace_each(sound_text(as.character(name)), "<U[+][0-9A-F]{4,8}>", function(found) {
    intToUtf8(strtoi(gsub("<U[+]|>", "", found), 16L), multiple = TRUE)
  })
}

family_text <- function(family) {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) return(one_text(family, "family"))
  if (startsWith(family$family, "Negative Binomial")) return("negative.binomial()")
  variance <- if (family$family == "quasi") paste0(", variance = ", quoted(family$varfun))
  paste0(family$family, "(link = ", quoted(family$link), variance, ")")
}
