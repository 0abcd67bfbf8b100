"""The site console: where stewards approve studies, and auditors read the log, in a browser."""
