#!/bin/sh
# Turns a freshly written card into a fogtrail machine. Its log is fogtrail-install.log on the boot partition.
#
#   first-boot.sh hook   called by cloud-init or firstrun.sh; it needs no network
#   first-boot.sh run    the service that installs; systemd repeats it, also after a power cut, until it succeeds
set -eu
umask 022
export LC_ALL=C PATH=/usr/sbin:/usr/bin:/sbin:/bin

WORK=/var/lib/fogtrail-first-boot
SERVICE=fogtrail-first-boot.service

say() { printf '%s %s\n' "$(date -u '+%F %T')" "$*"; }

settle() { sync -f / "$boot"; }

read_settings() {
    host_name='' admin='' country='' runtime='' flashed_at=0
    # shellcheck source=/dev/null
    . "$1/settings"
}

# FAT has no permissions, and every laptop reads it.
erase() {
    for file; do
        if [ -f "$file" ]; then shred --iterations=1 --remove=unlink "$file"; fi
    done
}

set_host_name() {
    echo "$host_name" >/etc/hostname
    hostname "$host_name" || true
    touch /etc/hosts
    sed -i '/^127\.0\.1\.1[[:space:]]/d' /etc/hosts
    printf '127.0.1.1\t%s\n' "$host_name" >>/etc/hosts
}

# A system account, so that user 1000 is left to Raspberry Pi Imager and cloud-init.
let_operator_in() {
    getent passwd "$admin" >/dev/null ||
        useradd --system --user-group --home-dir "/home/$admin" --shell /bin/bash --password '*' "$admin"
    install -d -m 700 -o "$admin" -g "$admin" "/home/$admin" "/home/$admin/.ssh"
    install -m 600 -o "$admin" -g "$admin" "$WORK/card/authorized_keys" "/home/$admin/.ssh/authorized_keys"
    echo "$admin ALL=(ALL) NOPASSWD: ALL" | install -D -m 440 /dev/stdin /etc/sudoers.d/fogtrail
    install -D -m 600 "$WORK/card/host.key" /etc/ssh/fogtrail_host_key
    echo 'HostKey /etc/ssh/fogtrail_host_key' | install -D -m 644 /dev/stdin /etc/ssh/sshd_config.d/fogtrail.conf
    systemctl --quiet enable ssh.service || say "There is no SSH server, so \`fogtrail deploy\` cannot reach this machine."
    # With no account set, Raspberry Pi OS offers one to whoever plugs in a keyboard, and waits for that.
    if [ ! -e "$boot/userconf.txt" ] && [ ! -e "$boot/userconf" ] &&
        systemctl --quiet is-enabled userconfig.service 2>/dev/null; then
        systemctl --quiet --no-block disable --now userconfig.service || true
    fi
}

set_wifi() {
    if [ -e "$WORK/card/wifi.nmconnection" ]; then
        install -D -m 600 "$WORK/card/wifi.nmconnection" /etc/NetworkManager/system-connections/fogtrail.nmconnection
    fi
    [ -n "$country" ] || return 0
    # Raspberry Pi OS keeps the radio off until it has a country.
    if command -v raspi-config >/dev/null; then raspi-config nonint do_wifi_country "$country" || true; fi
    for state in /var/lib/systemd/rfkill/*:wlan; do
        if [ -e "$state" ]; then echo 0 >"$state"; fi
    done
    if [ -e /var/lib/NetworkManager/NetworkManager.state ]; then
        sed -i 's/^WirelessEnabled=false/WirelessEnabled=true/' /var/lib/NetworkManager/NetworkManager.state
    fi
}

wake_network() {
    systemctl --no-block restart ssh.service || true
    if systemctl --quiet is-active avahi-daemon.service; then systemctl --no-block restart avahi-daemon.service; fi
    [ -n "$country" ] || return 0
    if command -v rfkill >/dev/null; then rfkill unblock wifi || true; fi
    if command -v nmcli >/dev/null; then { nmcli connection reload && nmcli radio wifi on; } || true; fi
    # On a card that was flashed again, these start with the old password before cloud-init has written the new.
    if [ ! -e /run/fogtrail-wifi-woken ]; then
        touch /run/fogtrail-wifi-woken
        systemctl --no-block try-restart 'netplan-wpa-*.service' || true
    fi
}

# `settings` goes first when the card's copy is erased, so a folder that has it is whole.
take_from_card() {
    if [ -e "$card/settings" ]; then
        if ! (cd "$card" && sha256sum --quiet --check SHA256SUMS); then
            say "The files in fogtrail/ are damaged. Flash the card again, and eject it before you pull it out."
            exit 4
        fi
        rm -rf "$WORK/card"
        cp -R "$card" "$WORK/card"
        read_settings "$WORK/card"
        say "Setting up $host_name."
        set_host_name
        let_operator_in
        set_wifi
        settle
        rm "$card/settings"
        settle
    fi
    erase "$card"/*
    rm -rf "$card"
    settle
}

# Not before cloud-init has done all that they ask for.
scrub_cloud_init() {
    [ -e "$WORK/card/user-data" ] && [ -e /run/cloud-init/status.json ] || return 0
    [ -e /var/lib/cloud/instance/boot-finished ] || return 1
    erase "$boot/network-config"
    cmp -s "$WORK/card/user-data" "$boot/user-data" && return
    erase "$boot/user-data"
    cp "$WORK/card/user-data" "$boot/user-data"
}

hook() {
    install -d -m 700 "$WORK"
    echo "$boot" >"$WORK/boot"
    install "$card/first-boot.sh" "$WORK/first-boot.sh"
    install -m 644 "$card/$SERVICE" "/etc/systemd/system/$SERVICE"
    systemctl --quiet enable "$SERVICE"
    settle
    take_from_card
    # firstrun.sh has a boot to itself, which ends in a restart.
    [ -e /run/systemd/generator/kernel-command-line.service ] || systemctl --no-block start "$SERVICE"
}

wait_to_scrub() {
    for _ in $(seq 60); do
        if scrub_cloud_init; then return; fi
        sleep 5
    done
    scrub_cloud_init
}

finish() {
    wait_to_scrub || { say "Installed, but cloud-init has not finished, so its files stay for now." && exit 1; }
    say "Done. The keys and passwords have left this partition."
    rm "$WORK/card/settings"
    settle
}

run() {
    take_from_card
    if [ -e "$WORK/card/settings" ]; then
        read_settings "$WORK/card"
        wake_network
        scrub_cloud_init || true
        rm -rf "$WORK/bundle"
        mkdir "$WORK/bundle"
        tar -x -m -f "$WORK/card/bundle.tar" -C "$WORK/bundle"
        say "Installing. Addresses: $(hostname -I)"
        status=0
        sh "$WORK/bundle/install/install.sh" --replace --runtime "$runtime" --not-before "$flashed_at" || status=$?
        if [ "$status" = 4 ]; then
            wait_to_scrub || true
            say "Not installed, and trying again would not help: see the error above."
            settle
            exit 4
        elif [ "$status" != 0 ]; then
            scrub_cloud_init || true
            say "Not installed yet; trying again in 30 s. Addresses: $(hostname -I)"
            settle
            exit 1
        fi
        finish
    fi
    systemctl --quiet disable "$SERVICE"
    rm -rf "$WORK"
}

main() {
    case ${1-} in
    hook) boot=$(cd "$(dirname "$0")/.." && pwd) ;;
    run) boot=$(cat "$WORK/boot") ;;
    *) echo "This runs by itself when a Pi first starts from this card." >&2 && exit 2 ;;
    esac
    card=$boot/fogtrail log=$boot/fogtrail-install.log
    # A machine that never finds a network must not fill the partition.
    if [ -e "$log" ] && [ "$(wc -c <"$log")" -gt 1000000 ]; then mv "$log" "$log.old"; fi
    # Under cloud-init the hook may be called twice.
    [ "$1" = run ] || [ -e "$card/settings" ] || exit 0
    exec >>"$log" 2>&1
    if [ "$1" = hook ]; then hook; else run; fi
}

# On one line, because the hook erases this file while the shell is reading it.
main "$@"; exit
