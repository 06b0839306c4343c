# Installing, packages and the arm64 build; docs/install.md and CONTRIBUTING.md describe them.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGING = VERSION=$(VERSION) SONAME=$(SONAME) BUILT=$(OUT) LIBC=$(LIBC) TRIPLE=$(TRIPLE)
LAYOUT = $(PACKAGING) DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' LIBDIR='$(LIBDIR)'

.PHONY: install uninstall deb dist test-packaging test-cargo-install test-archives \
	test-system-install lib-arm64 test-arm64

# Made with the products, as installing may have no cargo. Building goes on without Python.
NOTICES := $(OUT)/THIRD-PARTY
all: $(NOTICES)
$(NOTICES): Cargo.lock packaging/notices.py
	@mkdir -p $(@D)
	@CARGO='$(CARGO)' python3 -B -X utf8 packaging/notices.py $(TRIPLE) >$@.new && mv $@.new $@ || \
		{ rm -f $@ $@.new; echo "mymalloc: no licence notices were written; they need Python 3" >&2; }

# Under sudo, root seldom has cargo, and would leave files in target/ that the user cannot replace.
install: $(if $(SUDO_USER),,all)
	@$(LAYOUT) packaging/layout install

uninstall:
	@$(LAYOUT) packaging/layout uninstall

deb: all
	@$(PACKAGING) packaging/make-deb target/dist

# Unless LIBC picks one archive, each that this machine can build.
ifeq ($(origin LIBC) $(HOST_LIBC),file glibc)
dist:
	@$(MAKE) --no-print-directory dist LIBC=$(OLD_GLIBC)
	@$(MAKE) --no-print-directory dist LIBC=musl
else
dist: all
	@$(PACKAGING) packaging/make-dist target/dist
endif

test-archives: all dist
	@$(PACKAGING) packaging/tests/archives

test-packaging: all
	@packaging/tests/interface
	@$(PACKAGING) packaging/tests/prefix
	@$(PACKAGING) packaging/tests/rust

test-cargo-install:
	@packaging/tests/cargo-install

# As root: installs into /usr/local and /usr, and removes it all again.
test-system-install: deb
	@$(PACKAGING) packaging/tests/system

ARM64 := aarch64-unknown-linux-gnu
ARM64_OUT := target/arm64/$(ARM64)/release
ARM64_DEBIAN_RUSTC := target/arm64/toolchain/rustc
# The default compiler if it has the target (`rustup target add`), or else Debian's.
ARM64_RUSTC := $(if $(wildcard $(shell rustc --print target-libdir --target $(ARM64) 2>/dev/null)),,\
	$(ARM64_DEBIAN_RUSTC))
ARM64_QEMU = qemu-aarch64 -L /usr/aarch64-linux-gnu $(addprefix -p ,$(PAGE_SIZE))

$(ARM64_DEBIAN_RUSTC):
	packaging/arm64-toolchain $(@D)

lib-arm64: export RUSTC := $(or $(abspath $(ARM64_RUSTC)),rustc)
lib-arm64: export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER := aarch64-linux-gnu-gcc
lib-arm64: $(ARM64_RUSTC)
	$(call build_library,--target $(ARM64) --target-dir target/arm64,$(ARM64_OUT))

test-arm64: lib-arm64
	$(or $(ARM64_RUSTC),rustc) --test --edition 2024 --target $(ARM64) \
		-C linker=aarch64-linux-gnu-gcc src/heap/node.rs -o $(ARM64_OUT)/node-tests
	$(ARM64_QEMU) $(ARM64_OUT)/node-tests
	$(MAKE) test-c test-arenas CC=aarch64-linux-gnu-gcc CXX=aarch64-linux-gnu-g++ \
		TEST_LIB_DIR=$(ARM64_OUT) TEST_EMULATOR='$(strip $(ARM64_QEMU))'
