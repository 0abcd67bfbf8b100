"""Finds out whether two extracts' totals could be subtracted to give a patient away.

Suppose one study sums age over 200 patients, and another over the same patients but one. Each
passes every rule by itself, yet the difference of the totals is that patient's age. So before a
site approves or refreshes a study, it compares the new extract with every earlier one that has
released anything or still can. The rule `difference` refuses a difference of only a few rows.

The earlier rows may have been deleted by then, so the site compares sketches. In reading order:

    buckets       counts of hashed values, whose difference shows how many came and went
    spans         totals by bucket, which show a few rows that a mix of columns sets apart
    terms         those two, for the columns that a study sums
    sketches      all that is kept of one extract
    kept          the parts that a plan's analyses have in common, which are worked out once
    differences   the comparisons that the rule acts on
    overlap       whether two extracts are of the same patients, which decides the budget
"""
