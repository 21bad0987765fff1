#!/bin/sh
# Builds an example's image from Debian's packages, with no registry. Needs mmdebstrap and python3.
#   ./build.sh redis|powerdns [ARCHITECTURE]      arm64 gives an image for a Pi, tagged latest-arm64
set -eu
here=$(dirname "$0")
name=${1:?usage: $0 redis|powerdns [ARCHITECTURE]}
architecture=${2:-$(dpkg --print-architecture)}
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
chmod 755 "$context"
root=$context/root

unpack() {
  mmdebstrap --quiet --variant=extract --skip=check/qemu --architectures="$architecture" --include="$1" bookworm "$root"
  rm -rf "$root/usr/share/doc" "$root/usr/share/man" "$root/usr/share/locale" "$root/var/cache/apt"
  mkdir -p "$root/data" "$root/tmp"
  chmod 1777 "$root/tmp"
}

case $name in
  redis)
    unpack redis-server,webdis,dash
    cp "$here/redis-and-webdis.sh" "$root/serve"
    echo '{"http_host": "127.0.0.1", "http_port": 7379, "threads": 1, "verbosity": 1}' >"$root/etc/webdis.json"
    start='ENTRYPOINT ["/bin/dash", "/serve"]'
    ;;
  powerdns)
    unpack pdns-server,pdns-backend-sqlite3
    rm -rf "$root/etc/powerdns/pdns.d"
    cp "$here/pdns.conf" "$root/etc/powerdns/pdns.conf"
    python3 -c 'import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.stdin.read())' "$root/data/dns.sqlite" <<SQL
$(cat "$root/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql")
INSERT INTO domains (name, type) VALUES ('walk.test', 'NATIVE');
INSERT INTO records (domain_id, name, type, content, ttl) VALUES (1, 'walk.test', 'SOA', 'ns.test me.test 1 1 1 1 1', 60);
SQL
    start='ENTRYPOINT ["/usr/sbin/pdns_server"]'
    ;;
  *) echo "there is no example $name; give redis or powerdns" >&2; exit 2 ;;
esac
printf 'FROM scratch\nCOPY root /\n%s\n' "$start" >"$context/Dockerfile"
# Not `docker import`, which in version 20.10 marks every image as being for this machine.
docker build --quiet --platform "linux/$architecture" --tag "fogtrail-example/$name:latest${2:+-$2}" "$context"
