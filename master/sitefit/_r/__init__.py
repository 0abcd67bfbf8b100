"""What the R package in r/ talks to: the hidden command `sitefit for-r`.

channel    one request in, and lines of JSON out
requests   what R may ask. A released R package must keep working, so only add to these
answers    does what was asked
variables  a plan's variables, from an example data frame
frames     R's data frames as pandas's
views      plans, results and errors in the shapes that R wants
words      advice with R's names in it
"""
