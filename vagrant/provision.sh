#!/bin/bash
# Installs, reconfigures or upgrades a sitefit site on Debian. Safe to run again.
#
#   sudo vagrant/provision.sh [SETTINGS]
#
# A folder local/ beside the settings may hold wheels/, tls.crt, tls.key, pgpass, ca.crt,
# proxy-login, release-signers, a profile, and the sign-in provider's files.
set -euo pipefail
umask 022
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

here=$(dirname "$(realpath "$0")")
project=$(dirname "$here")
settings=$(realpath "${1:-$here/settings.toml}")
local_files=$(dirname "$settings")/local
venv=/opt/sitefit/venv
cache=/var/cache/sitefit
backups=/var/backups/sitefit
passphrase=/etc/sitefit/upgrade-passphrase
proxy=/etc/sitefit/proxy.env
signers=/etc/sitefit/release-signers
sources=(pyproject.toml README.md protocol methods policies network web terminal
    sources runtime worker gateway console admin hub master)
services=(sitefit-worker sitefit-gateway sitefit-console)
timers=(firewall-for-sitefit.timer certificate-for-sitefit.timer)
# shellcheck source=packages.sh
. "$here/packages.sh"

step() { echo "== $*"; }
fail() { echo "Error: $*" >&2; exit 1; }
configure() { python3 -B "$here/configure" "$1" "$settings"; }

install_missing() {
    local package missing=()
    for package in "$@"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    step "Installing ${missing[*]}"
    apt-get update --quiet &&
        DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends \
            "${missing[@]}"
}

install_packages() {
    local wanted=("${site_packages[@]}")
    is_installed chrony || is_installed ntpsec || wanted+=(systemd-timesyncd)
    install_missing "${wanted[@]}"
    printf 'APT::Periodic::%s "1";\n' Update-Package-Lists Unattended-Upgrade \
        >/etc/apt/apt.conf.d/20auto-upgrades
}

is_installed() { [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>&1) == installed ]]; }

make_users() {
    systemd-sysusers - <<USERS
u sitefit-gateway - "sitefit gateway" /var/lib/sitefit/gateway
u sitefit-console - "sitefit console" /var/lib/sitefit/console
u sitefit-worker - "sitefit worker" /var/lib/sitefit/worker
u sitefit-fetch - "sitefit downloads" $cache
g sitefit-audit -
m sitefit-gateway sitefit-audit
m sitefit-console sitefit-audit
USERS
    install -d -m 755 /etc/sitefit /opt/sitefit
    install -d -m 700 "$backups"
    install -d -m 2750 -g sitefit-worker /srv/sitefit-data
}

# Public boxes all have the same passwords, SSH key and, often, host keys.
close_well_known_ways_in() {
    local file well_known='vagrant insecure public key'
    id vagrant &>/dev/null || return 0
    grep -v "$well_known" ~vagrant/.ssh/authorized_keys | grep -q '[^[:space:]]' ||
        fail "Vagrant's well-known key is the only one. Leave config.ssh.insert_key on."
    for file in /root/.ssh/authorized_keys /home/*/.ssh/authorized_keys; do
        [[ ! -f $file ]] || sed -i "/$well_known/d" "$file"
    done
    usermod --password '!' vagrant
    if [[ ! -f /etc/ssh/sshd_config.d/00-sitefit.conf ]]; then
        usermod --password '!' root
        rm -f /etc/ssh/ssh_host_*
        ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
        printf '%s\n' 'HostKey /etc/ssh/ssh_host_ed25519_key' 'PasswordAuthentication no' \
            'KbdInteractiveAuthentication no' 'PermitRootLogin no' 'AllowAgentForwarding no' \
            >/etc/ssh/sshd_config.d/00-sitefit.conf
        systemctl reload ssh
    fi
}

install_system_files() {
    rm -rf /opt/sitefit/configure
    install -D -m 644 -t /opt/sitefit/configure "$here"/configure/*.{py,conf}
    install -D -m 755 -t /opt/sitefit/bin "$here"/bin/*
    ln -sf /opt/sitefit/bin/sitefit-site /usr/local/bin/sitefit-site
    install -m 644 "$settings" /etc/sitefit/settings.toml
    cp -r --no-preserve=mode "$here"/systemd/. /etc/systemd/system/
    printf '%s\n' "net.ipv4.ip_unprivileged_port_start = $(configure lowest-port)" \
        'fs.protected_hardlinks = 1' 'fs.protected_symlinks = 1' >/etc/sysctl.d/60-sitefit.conf
    sysctl --quiet --load /etc/sysctl.d/60-sitefit.conf
    systemctl daemon-reload
    systemctl enable --quiet nftables route-for-sitefit "${timers[@]}" "${services[@]}"
}

# Once the firewall is up, this user alone may download. Root checks the hashes again.
fetch_wheels() {
    for wheels in "$project/wheels" "$local_files/wheels"; do
        [[ ! -d $wheels ]] || return 0
    done
    step "Downloading the requirements"
    wheels=$cache/wheels
    rm -rf "$cache"
    install -d -o sitefit-fetch "$cache"
    install -m 644 "$here/requirements.txt" /opt/sitefit/wanted.txt
    (
        cd "$cache"
        set -a
        # shellcheck source=/dev/null
        [[ ! -f $proxy ]] || . "$proxy"
        HOME=$cache setpriv --reuid sitefit-fetch --regid sitefit-fetch --clear-groups \
            "$venv/bin/pip" download --quiet --disable-pip-version-check --no-cache-dir \
            --cert /etc/ssl/certs/ca-certificates.crt --require-hashes --only-binary :all: \
            --requirement /opt/sitefit/wanted.txt --dest "$wheels"
    )
}

back_up_before_upgrade() {
    local file
    file=$backups/before-upgrade-$(date --utc +%Y%m%dT%H%M%S).backup
    step "Backing up to $file, with the passphrase in $passphrase"
    [[ -s $passphrase ]] || (umask 077 && openssl rand -hex 24 >"$passphrase")
    sitefit-site backup "$file" <"$passphrase"
    # An old backup holds the snapshots of studies that have since been withdrawn.
    printf '%s\0' "$backups"/before-upgrade-*.backup | head -z -n -2 | xargs -0 rm -f
}

# After Debian itself was upgraded in place, the environment belongs to a Python that is gone.
forget_environment_of_another_python() {
    local version
    version=$(python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    [[ -d $venv/lib && ! -d $venv/lib/python$version ]] || return 0
    step "Python is now $version, so sitefit is installed anew"
    echo "No backup is made first, because the installed sitefit cannot run under this Python."
    systemctl stop "${services[@]}"
    rm -rf "$venv" /opt/sitefit/release /opt/sitefit/requirements.txt
}

install_sitefit() {
    local release needs_wheels=true
    local pip=("$venv/bin/pip" install --quiet --disable-pip-version-check --no-index --no-compile)
    release=$(cd "$project" &&
        find "${sources[@]}" vagrant/requirements.txt -name __pycache__ -prune -o -type f -print0 |
        LC_ALL=C sort -z | xargs -0 sha256sum | sha256sum)
    [[ $release != "$(cat /opt/sitefit/release 2>/dev/null)" ]] || return 0

    [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
    ! cmp -s "$here/requirements.txt" /opt/sitefit/requirements.txt || needs_wheels=false
    ! $needs_wheels || fetch_wheels
    systemctl stop "${services[@]}"
    if [[ -f /opt/sitefit/release && -f /var/lib/sitefit/site.toml ]]; then
        back_up_before_upgrade
    fi
    rm -f /opt/sitefit/release
    if $needs_wheels; then
        step "Installing the requirements"
        "${pip[@]}" --require-hashes --only-binary :all: --find-links "$wheels" \
            --requirement "$here/requirements.txt"
        install -m 644 "$here/requirements.txt" /opt/sitefit/requirements.txt
        rm -rf "$cache" /opt/sitefit/wanted.txt
    fi
    step "Installing sitefit"
    "${pip[@]}" --no-deps --no-build-isolation --force-reinstall "$project"
    "$venv/bin/pip" check --quiet --disable-pip-version-check ||
        fail "vagrant/requirements.txt does not meet what pyproject.toml asks for."
    "$venv/bin/python" -I "$here/configure/warm_up.py" ||
        fail "sitefit does not run here. After 'Illegal instruction', choose a newer virtual CPU."
    echo "$release" >/opt/sitefit/release
}

start_and_check() {
    step "Starting the site"
    systemctl reset-failed 'sitefit-*'
    systemctl start "${timers[@]}"
    if ! { systemctl start "${services[@]}" && sitefit-site doctor; }; then
        journalctl --no-pager --lines 30 --unit 'sitefit-*' >&2
        fail "The site is not healthy. See above, and docs/operations.md."
    fi
}

((EUID == 0)) || fail "Run this with sudo."
# The signers are kept, so that an upgrade whose folder lacks local/ must still be signed.
[[ -f $signers || ! -f $local_files/release-signers ]] ||
    install -D -m 644 "$local_files/release-signers" "$signers"
bash "$here/verify-release" "$project" "$settings" "$signers"
# Reading the settings takes Python. A machine without it needs a proxy that apt already knows.
is_installed python3 || install_packages
configure proxy
install_packages
# A site that reaches no mirror must still be able to upgrade.
install_missing "${sql_server_packages[@]}" ||
    echo "Warning: SQL Server cannot be read until ${sql_server_packages[*]} are installed." >&2
configure check
step "Setting up users, SSH, the route and the firewall"
make_users
close_well_known_ways_in
install_system_files
configure route
configure firewall

# A refused setting or a failed backup must not leave a working site stopped.
trap '[[ ! -f /opt/sitefit/release || ! -f /var/lib/sitefit/site.toml ]] ||
    systemctl start --no-block "${services[@]}"' EXIT
forget_environment_of_another_python
install_sitefit
step "Configuring the site"
systemctl stop "${services[@]}"
"$venv/bin/python" -B "$here/configure" site "$settings"
start_and_check

step "The site's card, for investigators (again with: sudo sitefit-site card)"
sitefit-site card 2>&1
step "The console"
sitefit-site user link
