#!/bin/sh
# Installs the bundle that this file is in, on Debian, Raspberry Pi OS or Ubuntu. Run it as root.
#
#   install.sh [stage|switch|confirm|back] [--runtime docker|process] [--not-before UNIX_TIME] [--replace]
#              [--confirm-within SECONDS]
#
#   stage    gets a release ready beside the running one, and prints "staged ID" or "unchanged ID"
#   switch   runs the staged release; if that does not come up, it goes back and exits with 3. With
#            --confirm-within, one that changes the network is tried in the background: it prints "pending ID"
#   confirm  keeps such a release, which otherwise goes back by itself; or prints "pending ID" if it is too soon
#   back     runs the last release that came up before this one
#
# With none of them it stages and switches. It may be cut short anywhere and run again: a folder counts only
# once it has its `.complete` mark, and a release changes by the renaming of one link. Status 4 says that
# this bundle can never be installed on this machine, so that trying again is of no use.
set -eu
umask 022
export LC_ALL=C DEBIAN_FRONTEND=noninteractive PATH=/usr/sbin:/usr/bin:/sbin:/bin

ROOT=/opt/fogtrail
UNITS=/etc/systemd/system
START_S=300
STEADY_S=5
NETWORK_S=90
NETWORK=fogtrail-network.service
CHANGE=fogtrail-network-change.service
# Holds the seconds within which a change of network must be confirmed. The second says that it has come up.
UNCONFIRMED=$ROOT/unconfirmed
CONFIRMABLE=/run/fogtrail-confirmable

say() { printf '%s\n' "$*" >&2; }
fail() { say "error: $*"; exit 1; }
give_up() { say "error: $*"; exit 4; }

read_settings() {
    role='' machine='' packages='' units=''
    # shellcheck source=/dev/null
    . "$1/install/settings"
}

point() {
    ln -sfn "$2" "$1.new"
    mv -T "$1.new" "$1"
    sync "$(dirname "$1")"
}

mark_complete() {
    sync -f "$1"
    touch "$1/.complete"
    sync -f "$1"
}

put() {
    cmp -s "$1" "$2" && return
    install -D -m 644 "$1" "$2.new"
    sync "$2.new"
    mv "$2.new" "$2"
}

is_installed() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }

# A Pi has no battery for its clock, and a clock in the past makes apt and TLS refuse everything.
raise_clock() {
    [ "$(date +%s)" -lt "$((not_before - 60))" ] || return 0
    say "The clock says $(date -u), which is in the past; moving it forward."
    date -u -s "@$not_before" >&2 || say "The clock could not be set."
}

wait_for_clock() {
    [ "$(timedatectl show -p NTP --value 2>/dev/null)" = yes ] || return 0
    for attempt in $(seq 30); do
        [ "$(timedatectl show -p NTPSynchronized --value)" = no ] || return 0
        [ "$attempt" != 1 ] || say "Waiting up to 60 s for the clock to be synchronised."
        sleep 2
    done
    say "No time server has answered; going on with $(date -u)."
}

apt_get() { apt-get --quiet --yes -o DPkg::Lock::Timeout=300 -o Acquire::Retries=2 "$@" >&2; }

wanted_packages() {
    echo python3-venv "$packages"
    is_installed chrony || is_installed ntpsec || is_installed ntp || echo systemd-timesyncd
    if [ "$role" = node ] && [ "$runtime" = docker ] && ! is_installed docker-ce; then
        echo docker.io
        # From Debian 13 on, the `docker` command is a package of its own.
        grep -qsx 'VERSION_ID="12"' /etc/os-release || ! grep -qsxE 'ID=(debian|raspbian)' /etc/os-release || echo docker-cli
        # Docker starts no container on a kernel with AppArmor unless it can load its profile.
        if grep -qs Y /sys/module/apparmor/parameters/enabled; then echo apparmor; fi
    fi
}

install_packages() {
    missing=''
    for package in $(wanted_packages); do
        is_installed "$package" || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    for package in $missing; do
        # Debian would start these with its own settings, and InfluxDB's are open to the network.
        case $package in mosquitto | influxdb) ln -sfn /dev/null "$UNITS/$package.service" ;; esac
    done
    wait_for_clock
    for attempt in 1 2 3 4; do
        say "Installing$missing (attempt $attempt of 4)."
        # Finishes what a power cut interrupted.
        dpkg --force-confold --configure -a >&2 || true
        apt_get update || true
        # A package that was half unpacked makes apt refuse all else until it is installed again.
        torn=$(dpkg-query -W -f '${db:Status-Eflag} ${Package}\n' | sed -n 's/^reinstreq //p')
        # shellcheck disable=SC2086
        [ -z "$torn" ] || apt_get install --reinstall --no-install-recommends $torn || true
        [ -z "$(dpkg --audit)" ] || apt_get install --fix-broken --no-install-recommends --no-remove || true
        # shellcheck disable=SC2086
        if apt_get install --no-install-recommends --no-remove $missing; then return; fi
        [ "$attempt" = 4 ] || sleep 10
    done
    fail "apt could not install$missing. Give this machine a way to the Internet until it has them."
}

# Before anything is fetched, since that may be by Wi-Fi.
keep_wifi_up() {
    command -v nmcli >/dev/null || return 0
    put "$bundle/install/system/rejoin-wifi.sh" "$ROOT/rejoin-wifi.sh"
    put "$bundle/install/system/fogtrail-wifi.service" "$UNITS/fogtrail-wifi.service"
    systemctl --quiet --no-block enable --now fogtrail-wifi.service >&2 || true
}

find_gps_receivers() {
    rules=/etc/udev/rules.d/61-fogtrail-gps.rules
    case " $packages " in
    *' gpsd '*) ! cmp -s "$bundle/install/system/gps.rules" "$rules" || return 0 ;;
    *) rm -f "$rules" && return ;;
    esac
    put "$bundle/install/system/gps.rules" "$rules"
    # For one that is plugged in already.
    { udevadm control --reload && udevadm trigger --settle --subsystem-match=tty; } >&2 || return 0
    for port in /dev/ttyUSB* /dev/ttyACM*; do
        if udevadm info "$port" 2>/dev/null | grep -q FOGTRAIL_GPS; then
            systemctl --no-block start "gpsdctl@${port##*/}.service" || true
        fi
    done
}

tune_system() {
    find_gps_receivers
    put "$bundle/install/system/timesyncd.conf" /etc/systemd/timesyncd.conf.d/fogtrail.conf
    if is_installed systemd-timesyncd; then systemctl --quiet enable --now systemd-timesyncd >&2 || true; fi
    if grep -qsa 'Raspberry Pi' /proc/device-tree/model; then
        put "$bundle/install/system/watchdog.conf" /etc/systemd/system.conf.d/fogtrail.conf
        put "$bundle/install/system/journald.conf" /etc/systemd/journald.conf.d/fogtrail.conf
        put "$bundle/install/system/wifi.conf" /etc/NetworkManager/conf.d/fogtrail.conf
    fi
    getent passwd fogtrail >/dev/null || getent group fogtrail >/dev/null || groupadd --system fogtrail
    getent passwd fogtrail >/dev/null ||
        useradd --system --gid fogtrail --home-dir /var/lib/fogtrail --shell /usr/sbin/nologin fogtrail
}

digest() { sha256sum | cut -c 1-12; }

# The access list and what follows from it change with every enrolment, and need no restart.
checksums() {
    (cd "$bundle" && find "$1" -type f ! -path ./access.json ! -path './mosquitto/*.acl' \
        ! -path ./mosquitto/passwords ! -path ./mosquitto/revoked.crl -print0 | sort -z | xargs -0 sha256sum)
}

# Straight from Debian's wheel: a copy of pip in each environment would take longer than all the rest.
pip_install() {
    pip=$(find /usr/share/python-wheels -name 'pip-*.whl' | sort | tail -n 1)
    "$venv/bin/python" "$pip/pip" install --quiet --disable-pip-version-check --no-cache-dir --no-input \
        --find-links "$bundle/wheels" --requirement "$bundle/install/requirements.txt" "$@"
}

# pip exits with 1 whatever went wrong, and says "No matching distribution" with no network too.
explain_pip() {
    say "$1"
    case $1 in
    *'No space left on device'*) fail "pip ran out of room. Free some, or use a larger card." ;;
    *'Retrying (Retry'* | *'Could not fetch URL'* | *'timed out'* | *'Connection broken'* | *'HTTP error'*) ;;
    *'(from versions: '[0-9]* | *'different '[Pp]'ython'* | *ResolutionImpossible* | *'subprocess-exited-with-error'* | *'Failed to build'*)
        give_up "this machine's $(python3 --version) on $(uname -m) cannot have the package that pip names above." \
            "The network is not at fault. Install another version of it on the operator's machine, or use another" \
            "system here; then run \`fogtrail provision\`, and flash or deploy again."
        ;;
    *'(from versions: none)'*)
        fail "pip's index does not offer the package that pip names above for $(python3 --version) on $(uname -m)." \
            "Check that it is published for those, and that no login page stands in for the index."
        ;;
    *) fail "pip could not install fogtrail, for the reason above." ;;
    esac
    fail "pip could not reach its index. Give this machine the Internet; an arm64 node can do with --offline."
}

make_venv() {
    [ ! -e "$venv/.complete" ] || return 0
    say "Making the Python environment."
    rm -rf "$venv"
    python3 -m venv --without-pip "$venv" >&2
    set -- "$bundle"/wheels/fogtrail-*.whl
    [ "$role" = node ] || set -- "$1[all]"
    if ! pip_install --no-index "$1" >/dev/null 2>&1; then
        say "The bundle does not hold every wheel for this machine; fetching the rest."
        wait_for_clock
        said=$(pip_install --prefer-binary "$1" 2>&1) || explain_pip "$said"
    fi
    mark_complete "$venv"
}

make_release() {
    if [ -e "$release/.complete" ]; then
        install -m 640 -g fogtrail "$bundle/access.json" "$release/bundle/access.json.new"
        sync "$release/bundle/access.json.new"
        mv "$release/bundle/access.json.new" "$release/bundle/access.json"
        return
    fi
    rm -rf "$release"
    install -d -m 700 "$release"
    cp -R "$bundle" "$release/bundle"
    # The daemon may read its keys, and may change nothing.
    chown -R root:fogtrail "$release/bundle"
    chmod -R u=rwX,g=rX,o= "$release/bundle"
    [ ! -d "$release/bundle/network" ] || chmod -R go= "$release/bundle/network"
    ln -s "$venv" "$release/venv"
    echo "$runtime" >"$release/runtime"
    chmod 755 "$release"
    mark_complete "$release"
}

refuse_another_machine() {
    [ -z "$replace" ] && [ -e "$ROOT/current/.came-up" ] || return 0
    running=$(read_settings "$ROOT/current/bundle" && echo "$machine")
    [ "$running" = "$machine" ] ||
        fail "this machine is $running, not $machine. Correct its \`host\`, or pass --replace to change its job."
}

is_running() {
    for unit in $units; do systemctl --quiet is-active "$unit" || return 1; done
}

stage() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        give_up "fogtrail needs Python 3.11. Use Debian 12, Raspberry Pi OS Bookworm, Ubuntu 24.04 or later."
    refuse_another_machine
    [ ! -e "$UNCONFIRMED" ] || fail "an earlier change of network is still being tried. Run this again in a few minutes."
    keep_wifi_up
    runtime=${runtime:-$(cat "$ROOT/current/runtime" 2>/dev/null || echo docker)}
    raise_clock
    install_packages
    tune_system
    venv=$ROOT/venvs/$({ checksums wheels && checksums install/requirements.txt && python3 --version && echo "$role"; } | digest)
    id=$({ checksums . && echo "$venv $runtime"; } | digest)
    release=$ROOT/releases/$id
    make_venv
    make_release
    point "$ROOT/staged" "$release"
    if [ "$(readlink "$ROOT/current")" = "$release" ] && [ -e "$release/.came-up" ] && is_running; then
        echo "unchanged $id"
    else
        echo "staged $id"
    fi
}

# One at a time, the last first: the daemon moves its users away through its broker.
stop_units() {
    for unit in fogtrail-node fogtrail-broker fogtrail-hub fogtrail-influxdb; do
        [ -e "$UNITS/$unit.service" ] || continue
        systemctl stop "$unit.service" || true
        case " $units " in
        *" $unit.service "*) ;;
        *) systemctl --quiet disable "$unit.service" && rm "$UNITS/$unit.service" ;;
        esac
    done
}

install_units() {
    for unit in $units; do put "$1/bundle/install/units/$unit" "$UNITS/$unit"; done
    if [ "$role" = node ]; then
        put "$1/bundle/install/units/$(cat "$1/runtime").conf" "$UNITS/fogtrail-node.service.d/runtime.conf"
    fi
    systemctl daemon-reload
}

# The service keeps a copy of the files that it runs.
changes_network() {
    if [ -d "$1/bundle/network" ]; then
        ! systemctl --quiet is-active "$NETWORK" || ! diff -r "$1/bundle/network" /run/fogtrail-network/files >/dev/null 2>&1
    else
        [ -e "$UNITS/$NETWORK" ]
    fi
}

remove_network() {
    [ -e "$UNITS/$NETWORK" ] || return 0
    systemctl --quiet disable --now "$NETWORK" && rm "$UNITS/$NETWORK"
}

# Left alone if it is the same, or every upgrade would cut the walkers and the operator off.
start_network() {
    has_new_network=''
    [ -d "$1/bundle/network" ] || { remove_network; return; }
    put "$1/bundle/install/units/$NETWORK" "$UNITS/$NETWORK"
    changes_network "$1" || return 0
    has_new_network=yes
    systemctl daemon-reload && systemctl --quiet enable "$NETWORK" && systemctl restart "$NETWORK"
}

network_comes_up() {
    [ -z "$has_new_network" ] || "$1/venv/bin/python" -I -m provisioning.network.node --wait "$NETWORK_S" "$1/bundle/network"
}

comes_up() {
    steady=0
    for _ in $(seq "$START_S"); do
        sleep 1
        if is_running; then steady=$((steady + 1)); else steady=0; fi
        [ "$steady" -lt "$STEADY_S" ] || return 0
        for unit in $units; do
            [ "$(systemctl show -p NRestarts --value "$unit")" -lt 2 ] || return 1
        done
    done
    return 1
}

# Its callers test the result, which turns `set -e` off in here.
# shellcheck disable=SC2086
run_release() {
    say "Starting release ${1##*/}."
    read_settings "$1/bundle"
    stop_units
    rm -f "$1/.came-up"
    # Or the restarts of a broken release would count against this one.
    systemctl reset-failed $units 2>/dev/null
    since=$(date +%s)
    # There is nothing further back, so an earlier release runs with whatever network it can get.
    if point "$ROOT/current" "$1" && start_network "$1" && { network_comes_up "$1" || [ "${2-}" = back ]; } &&
        install_units "$1" && systemctl --quiet enable $units && systemctl --no-block start $units && comes_up; then
        touch "$1/.came-up" && sync -f "$1"
        return
    fi
    say "Release ${1##*/} did not come up. Its last words:"
    # Mosquitto logs an unexpected end for each neighbour that hangs up, which would bury the cause.
    for unit in $units $NETWORK; do
        journalctl --no-pager --quiet --output cat --since "@$since" --unit "$unit" |
            grep -v 'unexpected eof while reading' | tail -n 15 >&2
    done
    return 1
}

forget_old_releases() {
    kept=$(readlink "$ROOT/current" "$ROOT/previous" "$ROOT/current/venv" "$ROOT/previous/venv" || true)
    for folder in "$ROOT"/releases/* "$ROOT"/venvs/*; do
        echo "$kept" | grep -qxF "$folder" || { rm -f "$folder/.complete" && rm -rf "$folder"; }
    done
}

back() {
    if [ ! -e "$ROOT/previous/.complete" ]; then
        # The machine at least gets back the network that it had.
        [ ! -e "$UNITS/$NETWORK" ] || { rm -f "$ROOT/current/.came-up" && remove_network; }
        fail "there is no earlier release to go back to."
    fi
    rm -f "$ROOT/current/.came-up"
    run_release "$(readlink "$ROOT/previous")" back || fail "the earlier release did not come up either."
    echo "back $(basename "$(readlink "$ROOT/current")")"
}

switch() {
    [ -e "$ROOT/staged/.complete" ] || fail "nothing is staged. Run this with \`stage\` first."
    release=$(readlink "$ROOT/staged")
    if [ -n "$confirm_s" ] && changes_network "$release"; then
        put "$release/bundle/install/system/$CHANGE" "$UNITS/$CHANGE"
        systemctl --quiet enable "$CHANGE"
        rm -f "$CONFIRMABLE" "$ROOT/network-change.log"
        echo "$confirm_s" >"$UNCONFIRMED"
        sync -f "$ROOT"
        systemctl --no-block restart "$CHANGE"
        echo "pending ${release##*/}"
        return
    fi
    if [ -e "$ROOT/current/.came-up" ] && [ "$(readlink "$ROOT/current")" != "$release" ]; then
        point "$ROOT/previous" "$(readlink "$ROOT/current")"
    fi
    mkdir -p /usr/local/bin
    point /usr/local/bin/fogtrail "$ROOT/current/venv/bin/fogtrail"
    if ! run_release "$release"; then
        back
        exit 3
    fi
    forget_old_releases
    echo "running ${release##*/}"
}

runs_staged() { [ "$(readlink "$ROOT/current")" = "$(readlink "$ROOT/staged")" ] && [ -e "$ROOT/current/.came-up" ]; }

# Run by systemd, since the connection that asked for it may not outlive the change.
try() {
    # For the answer to get out first.
    sleep 5
    # In a shell of its own, where `set -e` holds although its result is tested.
    if runs_staged || sh "$0" switch; then
        touch "$CONFIRMABLE"
        for _ in $(seq "$(cat "$UNCONFIRMED")"); do
            [ -e "$UNCONFIRMED" ] || break
            sleep 1
        done
        # Whoever removes this first, this or `confirm`, decides.
        if rm "$CONFIRMABLE" 2>/dev/null; then
            say "Nobody reached this machine on its new network within $(cat "$UNCONFIRMED") s."
            sh "$0" back || true
        fi
    fi
    rm -f "$UNCONFIRMED"
    sync -f "$ROOT"
}

# It never waits, since a connection that is older than the change says nothing of the new network.
confirm() {
    if [ -e "$UNCONFIRMED" ] && ! rm "$CONFIRMABLE" 2>/dev/null; then
        echo "pending $(basename "$(readlink "$ROOT/staged")")"
        return
    fi
    rm -f "$UNCONFIRMED"
    sync -f "$ROOT"
    release=$(basename "$(readlink "$ROOT/current")")
    runs_staged && echo "running $release" && return
    cat "$ROOT/network-change.log" >&2
    if [ -e "$ROOT/current/.came-up" ]; then
        echo "back $release"
    elif [ ! -e "$ROOT/previous" ]; then
        echo "back the network that it had"
    fi
    exit 3
}

main() {
    step=all runtime='' not_before=0 replace='' confirm_s=''
    while [ $# -gt 0 ]; do
        case "$1 ${2-}" in
        'stage '* | 'switch '* | 'back '* | 'try '* | 'confirm '*) step=$1 ;;
        '--confirm-within '[0-9]*) confirm_s=$2 && shift ;;
        '--runtime docker' | '--runtime process') runtime=$2 && shift ;;
        '--not-before '[0-9]*) not_before=$2 && shift ;;
        '--replace '*) replace=yes ;;
        *) sed -n '2,11s/^# \{0,1\}//p' "$0" >&2 && exit 2 ;;
        esac
        shift
    done
    [ "$(id -u)" = 0 ] || fail "this needs root. Run it with sudo."
    [ -d /run/systemd/system ] || fail "this machine does not run systemd. Start \`fogtrail node\` yourself."
    bundle=$(cd "$(dirname "$0")/.." && pwd -P)
    read_settings "$bundle"
    mkdir -p "$ROOT/releases" "$ROOT/venvs"
    # A dropped SSH connection must not leave the node stopped.
    trap '' HUP
    case $step in
    try) try; return ;;
    confirm) confirm; return ;;
    esac
    exec 9>"$ROOT/.lock"
    flock --nonblock 9 || { say "Waiting for another installation to end." && flock 9; }
    case $step in
    stage) stage ;;
    switch) switch ;;
    back) back ;;
    all)
        outcome=$(stage)
        case $outcome in staged*) switch ;; *) echo "$outcome" ;; esac
        ;;
    esac
}

main "$@"
