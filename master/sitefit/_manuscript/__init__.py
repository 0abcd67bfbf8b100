"""Results as a journal prints them, after gtsummary and survminer. It uses nothing but the results.

labels, numbers   the words for variables, and the digits for numbers
analyses          a result with what the plan says of it
flow, baseline, curves, models, subgroups, others
                  each makes the tables or figures of one kind of analysis, and their methods
assembly          puts those in order as a `document`
figures, page, word, excel, files
                  write that out
"""
