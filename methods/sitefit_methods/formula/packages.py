"""The R package of each function that a study may name, for prefixes such as `survival::`."""

_FUNCTIONS = {
    "base": (
        "I abs as.character as.double as.factor as.integer as.numeric as.ordered asin asinh atan c "
        "cbind ceiling cos cut droplevels exp expm1 factor floor ifelse interaction is.na log "
        "log10 log1p log2 ordered pmax pmin rep rev round scale seq seq_len sign sin sqrt tanh "
        "trunc"
    ),
    "stats": (
        "Gamma binomial gaussian inverse.gaussian make.link offset plogis poisson poly qlogis "
        "quasi quasibinomial quasipoisson relevel"
    ),
    "splines": "bs ns",
    "survival": "Surv cluster strata",
    "": "numbered site",  # sitefit's own
}
PACKAGE_OF = {name: package for package, names in _FUNCTIONS.items() for name in names.split()}
