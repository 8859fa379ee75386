#!/usr/bin/env bash
# Succeeds when the peer in this container is ready.
#
# A Docker swarm lists a task under its service's name only once it is healthy, and kills one that
# stops being so. With that name as the argument, an open port is therefore enough while the name
# lists no task to join through, and ever after the first success.
set -eu
port=${OVERLAY_LISTEN##*:}
host=${OVERLAY_LISTEN%:*}
case $host in
    0.0.0.0 | '[::]') host=127.0.0.1 ;;  # a socket on [::] takes IPv4 too
esac
bare_host=${host//[][]/}

port_is_open() {
    exec 3<>"/dev/tcp/$bare_host/$port"
}

is_ready() {
    if [ -n "${OVERLAY_TLS_CERT:-}" ]; then
        # The question is whether our own peer answers, not who it is.
        python3 -c '
import http.client, ssl, sys
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
connection = http.client.HTTPSConnection(sys.argv[1], int(sys.argv[2]), context=context)
connection.request("GET", "/readyz")
sys.exit(connection.getresponse().status != 200)' "$bare_host" "$port"
    else
        port_is_open
        printf 'GET /readyz HTTP/1.0\r\nHost: %s:%s\r\n\r\n' "$host" "$port" >&3
        read -r _ status _ <&3
        [ "$status" = 200 ]
    fi
}

if [ $# = 0 ]; then
    is_ready
    exit
fi

was_healthy=${TMPDIR:-/tmp}/overlay-was-healthy
# A lookup that fails slowly must not use up the time that the check has.
if [ -e "$was_healthy" ] || ! timeout 2 getent ahosts "$1" >/dev/null; then
    port_is_open
else
    is_ready
fi
touch "$was_healthy"
