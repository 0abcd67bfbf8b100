"""A lab host from a later release, in which Cox releases more and GLM gives other numbers."""

from sitefit._lab import host
from sitefit_methods.catalogue.cox import Cox
from sitefit_methods.catalogue.glm import Glm

if __name__ == "__main__":
    releases = Cox.releases
    Cox.releases = lambda self: (*releases(self), "Once: the baseline hazard.")
    Glm.revision += 1
    host.main()
