"""The style sheet that every page and report starts from."""

from importlib.resources import files

BASE_STYLESHEET = files(__package__) / "base.css"
