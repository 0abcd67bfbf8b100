"""What a site remembers of earlier results, which can be subtracted from new ones for ever.

    releases      the stored records: one for each result, and one for each snapshot's rows
    earlier       those results as a new analysis is judged against them, and their sets' names
    agreement     how the sites agree on one list of them
    judged_alone  how the sites' separate records of a single study or `site` plan become one
    reruns        which of a plan's older runs need not be compared again
    linking       which rows of two snapshots are the same patients
    overlaps      how many patients each two sets of rows share, over all sites
    charges       how many numbers results have released about each patient's variable
    sketches      hashed summaries of each extract, which outlive its rows

The worker stores these records and hands them in. Nothing here reads or writes a file.
"""
