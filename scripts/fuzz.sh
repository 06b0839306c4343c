#!/bin/sh
# Runs the FUZZ_TARGETS (default: all) one after another, for FUZZ_SECONDS (default: 60) each.
# A failing input is left in fuzz/artifacts/.
set -eu
cd "$(dirname "$0")/.."

if ! cargo fuzz --version >/dev/null 2>&1; then
    echo "cargo-fuzz is missing: run 'cargo install cargo-fuzz'" >&2
    exit 1
fi

for target in ${FUZZ_TARGETS:-$(cargo fuzz list)}; do
    # Sanitizers need a nightly compiler; the targets check bounds and contents themselves.
    cargo fuzz run --sanitizer none --debug-assertions --target-dir target/fuzz "$target" -- \
        -max_total_time="${FUZZ_SECONDS:-60}" -timeout=60 -verbosity=0 -print_funcs=0 \
        -print_final_stats=1
done
