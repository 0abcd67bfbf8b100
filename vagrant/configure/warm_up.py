"""Imports all that a site uses.

The services cannot write bytecode, so this does it for them. It also shows up at once a library
that this processor cannot run.
"""

import importlib
import pkgutil
from contextlib import suppress

_PACKAGES = (
    "sitefit_admin",
    "sitefit_console",
    "sitefit_gateway",
    "sitefit_worker",
    "sitefit_sources",
    "sitefit_methods",
)
_LOADED_ON_DEMAND = (
    "openpyxl",
    "oracledb",
    "pandas",
    "psycopg",
    "pyarrow.parquet",
    "pymysql",
    "pyreadstat",
    "sqlalchemy.dialects.mssql",
    "sqlalchemy.dialects.mysql",
    "sqlalchemy.dialects.oracle",
    "sqlalchemy.dialects.postgresql",
    "xlrd",
)

for package in map(importlib.import_module, _PACKAGES):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
for name in _LOADED_ON_DEMAND:
    importlib.import_module(name)
with suppress(ImportError):  # its Debian libraries may be missing, which provisioning warns of
    importlib.import_module("mssql_python")
