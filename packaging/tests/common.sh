# shellcheck shell=bash
# Shared by the packaging tests. Each starts at the top of the source tree, and carries on in a
# scratch folder that is removed at exit.
set -euo pipefail

source_tree=$PWD
programs=$source_tree/packaging/tests/programs
warnings=(-Wall -Wextra -Werror)
unset LD_PRELOAD LD_LIBRARY_PATH "${!MYMALLOC_@}"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

fail() {
    echo "FAILED: $1" >&2
    exit 1
}

# check FUNCTION ARGUMENT...: a subshell keeps its settings from the next check.
check() {
    local began=$SECONDS
    ("$@")
    printf 'ok %-56s %3d s\n' "${0##*/}/${*//$scratch\//}" $((SECONDS - began))
}

# The tests' own make has built everything, and the settings given to it are not meant for this one.
make_target() {
    env -u MAKEFLAGS -u DESTDIR -u PREFIX -u LIBDIR \
        make --silent --no-print-directory --directory "$source_tree" --assume-old=all "$@"
}

# prints TEXT COMMAND...
prints() {
    local output
    output=$("${@:2}") || fail "${*:2} ended with status $?"
    [[ $output == *"$1"* ]] || fail "${*:2} printed '$output', without '$1'"
}

# live_bytes COMMAND...: the most that mymalloc held for one of the processes as it ended.
live_bytes() {
    local report=$scratch/report.json
    : >"$report"
    MYMALLOC_STATS=json MYMALLOC_OUTPUT=$report "$@" >&2 || fail "$* ended with status $?"
    { echo 0 && sed -E 's/.*"live_bytes": ?([0-9]+).*/\1/' "$report"; } | sort -n | tail -n 1
}

# Each of the test programs ends holding 3 MB, which only the allocator that served it can count.
served() {
    local bytes
    bytes=$(live_bytes "$@")
    ((bytes >= 3000000)) || fail "mymalloc held only $bytes bytes for $*"
}

not_served() {
    local bytes
    bytes=$(live_bytes "$@")
    ((bytes < 3000000)) || fail "mymalloc held $bytes bytes for $*"
}

# build COMPILER SOURCE OPTION...: leaves ./program.
build() {
    "$1" "${warnings[@]}" -O2 -Wl,--as-needed "$programs/$2" -o program "${@:3}"
}

build_with_pkg_config() {
    local options
    # Without -r, a backslash protects a space as pkg-config intends.
    # shellcheck disable=SC2162
    read -a options <<<"$(pkg-config --cflags --libs mymalloc)"
    build "$1" "$2" "${options[@]}"
}

use() {
    export PATH=$1/bin:$PATH LD_LIBRARY_PATH=$1/lib PKG_CONFIG_LIBDIR=$1/lib/pkgconfig \
        CMAKE_PREFIX_PATH=$1 MANPATH=$1/share/man
}

# usable: the installation that the environment and the system's defaults lead to works in each way.
usable() {
    local target
    build cc indirect.c
    not_served ./program
    served env LD_PRELOAD=libmymalloc.so ./program
    served mymalloc run -- ./program

    build_with_pkg_config cc indirect.c
    served ./program
    build_with_pkg_config c++ indirect.cpp
    served ./program

    rm -rf cmake
    cmake -S "$programs" -B cmake -DWANTED_VERSION="$VERSION" >/dev/null
    env -u MAKEFLAGS cmake --build cmake >/dev/null
    for target in c_mymalloc cpp_mymalloc c_static cpp_static; do
        served "cmake/$target"
    done
    [[ $(readelf --dynamic cmake/*_static) != *libmymalloc* ]] || fail "mymalloc::static is not"

    prints mymalloc_heap_create man 3 mymalloc
    prints policy man 1 mymalloc-run
}

# carries_notices PREFIX
carries_notices() {
    local notices=$1/share/doc/mymalloc/THIRD-PARTY
    prints 'inferno 0.' grep ': CDDL-1.0' "$notices"
    prints 'parking_lot 0.' grep '^From ' "$notices"
    grep -qi 'Common Development and Distribution License' "$notices" || fail "a text is missing"
    [[ ! -f $(rustc --print sysroot)/share/doc/rust/COPYRIGHT-library.html ]] ||
        prints "From Rust's standard library" grep '^From Rust' "$notices"
    ! grep -E '^(cbindgen|syn) ' "$notices" || fail "a build tool is listed"
}

no_files_in() {
    local files
    files=$(find "$@" ! -type d)
    [[ -z $files ]] || fail "unexpected files: $files"
}

origin=mymalloc-${scratch##*.}
clones=${CARGO_HOME:-$HOME/.cargo}/git

# Leaves ./$origin, for cargo to clone. Uncommitted changes are tested too.
copy_to_repository() {
    trap 'rm -rf "$scratch" "$clones"/{db,checkouts}/"$origin"-*' EXIT
    git init --quiet "$origin"
    tar --create --directory "$source_tree" --exclude=target --exclude=.git . |
        tar --extract --no-same-owner --directory "$origin"
    git -C "$origin" add .
    git -C "$origin" -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false \
        commit --quiet --message Copy
}
