"""SQL tables and queries, and the warehouses i2b2 and OMOP.

urls            what a database's URL may say
drivers         which driver opens it, and with what
connection      one read-only transaction
relations       a table's or query's columns, as each kind of database names and types them
queries         IT's query, made fit to select from
sql             the kind `sql`
patients        one row for each patient, which both warehouses give
facts           windows, rules and units, which both share
i2b2, i2b2_*    the kind `i2b2`
omop, omop_*    the kind `omop`
"""
