"""Results as a journal prints them, after gtsummary and survminer. It uses nothing but the results.

labels, numbers   the words for variables, and the digits for numbers
analyses          a result with what the plan says of it
restrictions      whether an analysis's rows are a subgroup, or are chosen by the outcome
estimates, model_words
                  a regression's result term by term, and the sentences about it
flow, baseline, curves, models, subgroups, risks, others
                  each makes the tables or figures of one kind of analysis, and their methods
rounding          the paragraph on how the sites rounded the results
data_cuts         which snapshots each result rests on, and which are interim
assembly          puts those in order as a `document`
figures, page, word, excel, files
                  write that out
"""
