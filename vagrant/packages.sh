# shellcheck shell=bash disable=SC2034
# The Debian packages that a site needs. build-box puts them in the box, and provision.sh installs
# any that a machine lacks.
site_packages=(python3 python3-venv nftables iproute2 libseccomp2 ca-certificates openssl procps
    sudo unattended-upgrades)
# Microsoft's ODBC library, which mssql-python carries, links to these.
sql_server_packages=(libltdl7 libkrb5-3 libgssapi-krb5-2)
