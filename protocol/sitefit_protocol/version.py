"""The release's number, which every package and every saved result shares."""

VERSION = "0.3.0"
