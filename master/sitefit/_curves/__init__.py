"""How a survival curve or a cumulative incidence is shown, in every view of a result.

groups   reads each group's curve from a result, whether it is exact or on a grid
plot     decides what a figure may draw of those curves
notes    says why a statistic is missing

All of it is worked out here from the result's values, and none of it by the sites. So it also holds
for a result that was saved earlier, or that came from sites of an older release.
"""
