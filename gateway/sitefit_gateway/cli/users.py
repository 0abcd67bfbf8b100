"""`sitefit-site user`."""

from sitefit_gateway.cli.common import group

app = group("Who may sign in to the console.")
