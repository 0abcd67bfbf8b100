"""What happens within one run. `runs` opens and ends them. In reading order:

run         what both kinds of run hold
open        open rounds, for parties of version 0.1
wire        a sealed round: from the other sites' replies to this site's
sealed      a sealed run: the analyses that it needs, and its conclusion
analysis    one of those: its screening, its record and its fit
follow_ups  an analysis that the approval does not list
fit         the fit's rounds, with the rules on queries
"""
