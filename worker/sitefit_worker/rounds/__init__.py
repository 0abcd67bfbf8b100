"""What happens within one run. `runs` opens and ends them. In reading order:

run         what every run holds, also in `open_rounds`
wire        a sealed round: from the other sites' replies to this site's
sealed      a sealed run: the analyses that it needs, and its conclusion
analysis    one of those: its screening, its record and its fit
batches     analyses that are judged side by side
single      a single study's screening, which takes no round
follow_ups  an analysis that the approval does not list
fit         the fit's rounds, with the rules on queries
"""
