"""Reads R's spelling of a family, its link or a distribution.

The study keeps the text that was written, so its id does not depend on this.
"""

import re
from collections.abc import Mapping
from typing import Any

from sitefit_methods.formula import arguments
from sitefit_methods.formula.syntax import Call, Constant, Node, parse_expression, refuse, spell

_PLACE = "the option `family`"
_FAMILIES = {  # by R's name: sitefit's name, and the default link
    "gaussian": ("gaussian", "identity"),
    "binomial": ("binomial", "logit"),
    "quasibinomial": ("quasibinomial", "logit"),
    "poisson": ("poisson", "log"),
    "quasipoisson": ("quasipoisson", "log"),
    "Gamma": ("gamma", "inverse"),
    "inverse.gaussian": ("inverse-gaussian", "1/mu^2"),
}
_BY_VARIANCE = {  # the family that has the same estimates and errors as quasi()
    "constant": "gaussian",
    "mu(1-mu)": "quasibinomial",
    "mu": "quasipoisson",
    "mu^2": "Gamma",
    "mu^3": "inverse.gaussian",
}
_DISTRIBUTIONS = {
    "lognormal": "log-normal",
    "loggaussian": "log-normal",
    "loglogistic": "log-logistic",
}
_LONGEST = 200


def in_own_words(options: Mapping[str, Any]) -> dict[str, Any]:
    """What is not recognised is left for the method to refuse."""
    options = dict(options)
    if isinstance(distribution := options.get("distribution"), str):
        options["distribution"] = _DISTRIBUTIONS.get(distribution, distribution)
    if not (isinstance(text := options.get("family"), str) and (call := _as_call(text))):
        return options
    name, link = _family_and_link(call, quasi_link="" if "link" in options else "identity")
    options["family"], default = _FAMILIES[name]
    if link and options.get("link", link) != link:
        refuse(_PLACE, f"the link is {link}, but the option `link` differs", "Keep one of them.")
    if link and link != default:
        options["link"] = link
    return options


def _as_call(text: str) -> Call | None:
    name = re.sub(r"^\s*\w+:::?", "", text).strip()
    if len(text) > _LONGEST or not ("(" in name or name in (*_FAMILIES, "quasi")):
        return None
    node = parse_expression(text + "()" * ("(" not in name), _PLACE)
    return node if isinstance(node, Call) else None


def _family_and_link(call: Call, quasi_link: str) -> tuple[str, str]:
    """The link is "" if none is given, except that quasi() then has `quasi_link`."""
    if call.function == "negative.binomial":
        advice = 'Use family = "negative-binomial", which estimates it as MASS::glm.nb does.'
        refuse(_PLACE, "theta cannot be given", advice)
    if call.function == "quasi":
        bound = arguments.bind(call, _PLACE, "link", "variance", required=0)
        variance = _word(bound.get("variance", Constant("constant"))).replace(" ", "")
        if variance not in _BY_VARIANCE:
            known = f"Use one of: {', '.join(_BY_VARIANCE)}."
            refuse(_PLACE, f"quasi() has no variance {variance}", known)
        return _BY_VARIANCE[variance], _word(bound.get("link", Constant(quasi_link)))
    if call.function not in _FAMILIES:
        known = f"Use one of: {', '.join(_FAMILIES)}, quasi."
        refuse(_PLACE, f"there is no family {call.function}()", known)
    link = arguments.bind(call, _PLACE, "link", required=0).get("link")
    return call.function, "" if link is None else _word(link) or spell(link)


def _word(node: Node) -> str:
    """R takes it with or without quotes."""
    match node:
        case Constant(str(text)) | Call("make.link", (Constant(str(text)),), ()):
            return text
    return spell(node)
