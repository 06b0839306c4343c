#!/bin/sh
# Usage: rivals.sh FOLDER
# Leaves NAME.so in FOLDER for each of RIVALS, checked to serve malloc when preloaded.
set -eu

RIVALS="jemalloc gperftools google-tcmalloc mimalloc snmalloc"
MIMALLOC_CRATE_VERSION=0.1.49
SNMALLOC_CRATE_VERSION=0.7.6
TCMALLOC_CRATE_VERSION=0.1.14
CC=${CC:-cc}
CXX=${CXX:-c++}

bench=$(dirname "$(realpath "$0")")
mkdir -p "$1"
cd "$1"

# Usage: link_installed NAME SONAME PACKAGE
link_installed() {
    path=$(PATH=$PATH:/sbin ldconfig -p | awk -v name="$2" '$1 == name { print $NF; exit }')
    if [ -z "$path" ]; then
        echo "$2 is missing: apt-get install $3" >&2
        exit 1
    fi
    ln -sf "$path" "$1.so"
}

fetch_sources() {
    mkdir -p fetch/src
    : >fetch/src/lib.rs
    cat >fetch/Cargo.toml <<EOF
[package]
name = "rivals"
edition = "2021"

[dependencies]
libmimalloc-sys = "=$MIMALLOC_CRATE_VERSION"
libtcmalloc-sys = "=$TCMALLOC_CRATE_VERSION"
snmalloc-sys = "=$SNMALLOC_CRATE_VERSION"

[workspace]
EOF
    "${CARGO:-cargo}" vendor --quiet --respect-source-config \
        --manifest-path fetch/Cargo.toml sources >/dev/null
}

# Usage: build_library COMPILER ARGUMENT...
build_library() {
    "$@" -O3 -DNDEBUG -ftls-model=initial-exec -fPIC -fvisibility=hidden -shared -pthread
}

link_installed jemalloc libjemalloc.so.2 libjemalloc2
link_installed gperftools libtcmalloc_minimal.so.4 libtcmalloc-minimal4
fetch_sources

mimalloc=sources/libmimalloc-sys/c_src/mimalloc/v3
build_library "$CC" -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB -DMI_SHARED_LIB_EXPORT \
    -fno-builtin-malloc -I$mimalloc/include $mimalloc/src/static.c -o mimalloc.so

snmalloc=sources/snmalloc-sys/upstream/src
case $(uname -m) in
x86_64) wide_atomics=-mcx16 ;;
*) wide_atomics= ;;
esac
build_library "$CXX" -std=c++20 $wide_atomics -DSNMALLOC_USE_WAIT_ON_ADDRESS=1 \
    '-DSNMALLOC_EXPORT=__attribute__((visibility("default")))' -I$snmalloc \
    $snmalloc/snmalloc/override/malloc.cc $snmalloc/snmalloc/override/new.cc -o snmalloc.so

# Built in a copy, which the next fetch leaves alone: it takes minutes.
tcmalloc=google-tcmalloc-$TCMALLOC_CRATE_VERSION
[ -d $tcmalloc ] || cp -R sources/libtcmalloc-sys $tcmalloc
MAKEFLAGS='' make --silent --no-builtin-rules --jobs="$(nproc)" -C $tcmalloc \
    -f "$bench/google_tcmalloc.mk" CXX="$CXX"
ln -sf $tcmalloc/google-tcmalloc.so .

for probe in serves_malloc tcmalloc_features; do
    "$CC" -Wall -Wextra -Werror -fno-builtin "$bench/probes/$probe.c" -o $probe
done
for rival in $RIVALS; do
    LD_PRELOAD=./$rival.so ./serves_malloc "./$rival.so"
done
GLIBC_TUNABLES=glibc.pthread.rseq=0 LD_PRELOAD=./google-tcmalloc.so ./tcmalloc_features
