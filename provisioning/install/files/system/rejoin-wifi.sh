#!/bin/sh
# After one failed WPA handshake NetworkManager takes the password for wrong, and waits for somebody to give it
# another. At the edge of coverage handshakes fail all the time, and a node has nobody to ask.
export LC_ALL=C

has_idle_radio() { nmcli -t -f TYPE,STATE device 2>/dev/null | grep -qx wifi:disconnected; }

while sleep 20; do
    has_idle_radio || continue
    for network in $(nmcli -t -f AUTOCONNECT-PRIORITY,TYPE,AUTOCONNECT,ACTIVE,UUID connection | sort -rn |
        sed -n 's/^[-0-9]*:802-11-wireless:yes:no://p'); do
        has_idle_radio || break
        if nmcli --wait 60 connection up uuid "$network" >/dev/null 2>&1; then echo "Joined the Wi-Fi again."; fi
    done
done
