#!/bin/bash
# Usage: redis.sh PORT REQUESTS
# Runs redis-server on the preloaded allocator under redis-benchmark, which is
# not preloaded. The server is the largest process, so the peak RSS is its own.
set -euo pipefail

port=$1
requests=$2
# Debian's server is linked to libjemalloc.so.2 but calls plain malloc and free,
# so any preload wins. Without one, libc itself has to be put first.
allocator=${LD_PRELOAD:-libc.so.6}
unset LD_PRELOAD

exec {log}< <(LD_PRELOAD=$allocator exec redis-server --bind 127.0.0.1 --port "$port" \
    --save '' --appendonly no --hz 100)
server=$!
trap 'kill "$server"' EXIT

# The clients start only once this server holds the port.
while read -r -u "$log" line; do
    [[ $line == *"Ready to accept"* ]] && break
done
if [[ $line != *"Ready to accept"* ]]; then
    echo "redis-server did not start: $line" >&2
    exit 1
fi

load() {
    redis-benchmark -h 127.0.0.1 -p "$port" -n "$requests" -r 100000 -c 8 -P 200 -q "$@"
}
load -d 200 -t set,get
load hset user:__rand_int__ visit:__rand_int__ __rand_int__
load zadd scores __rand_int__ player:__rand_int__
load lpush queue a b c d e f g h __rand_int__
load del key:__rand_int__ user:__rand_int__

trap - EXIT
kill "$server"
wait "$server"
