"""The routes that a declaration gives its sums. Facts and stored sets of rows carry them too."""

from enum import Enum


class Route(Enum):
    """How an investigator can get a sum from a result. That decides what must be withheld."""

    # The result shows it, or determines it however it is rounded. It cannot be withheld.
    PRINTED = "printed"
    # The result shows it, but the method leaves it out when told to, as a table does a mean.
    OPTIONAL = "optional"
    # A coefficient is fitted to it, as a logistic model's are to each term's total over the events.
    ESTIMATED = "estimated"
    # The inverse of the covariance matrix holds it as a plain total, as in a linear model. The
    # last digits of the standard errors are equations in the same totals.
    PLAIN_IN_COVARIANCE = "plain in covariance"
    # That inverse holds it with each patient weighted by the fit, as in a logistic or Cox model.
    # It cannot be subtracted from another result, but a sum over one patient still describes them.
    WEIGHTED_IN_COVARIANCE = "weighted in covariance"
    # No method declares this one. It marks the rows behind a rounded result's finer steps.
    MAIN_ESTIMATE = "main estimate"
