"""What happens within one run. `runs` opens and ends them. In reading order:

run          what every run holds, also in `open_rounds`
opening      which analyses a request asks for, and whether this site will run each
follow_ups   the same for an analysis that the approval does not list
schedule     the run from top to bottom: its analyses are screened, fitted and concluded together
screening    one screening of several analyses, and the record of those that pass
fit          one analysis's fit, with the rules on queries
counting     a catalogue's run, which takes the place of those three
turns        what they hand in for a round, and what they hear back
wire         a sealed round, from this site's turns to all sites' totals
wire_of_one  the same for a run of one analysis, in the form that release 9030c99 knows
sealed       joins the schedule to the master's requests
"""
